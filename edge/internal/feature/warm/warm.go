// Package warm loads a URL into the cache for an operator. The URL is only a name: its request takes the steps that a
// client's would, and so reaches nothing but the cluster and the site's origins.
package warm

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/routes"
	"github.com/covey-cdn/covey/placement"
)

const (
	// maxLoads are under way at once, and further ones wait.
	maxLoads = 64
	agent    = "covey-warm"
)

// Edge is what warming needs of the edge.
type Edge interface {
	// Ready reports whether the edge takes requests.
	Ready() bool
	// Prepare returns a request's result, which is up to date whenever w is called, and the function that takes the
	// request through the steps. That reports whether the response was whole.
	Prepare(ctx context.Context, w http.ResponseWriter, q request.Request) (result *request.Result, run func() bool)
	// Objects returns the URLs that a response makes a browser load, given the start of its body.
	Objects(q *request.Request, header http.Header, start []byte) []string
	// WhyUnstored completes "the response …" for a reason, or returns "".
	WhyUnstored(reason string) string
}

// Service answers for one edge.
type Service struct {
	api.UnimplementedWarmServiceServer
	edge     Edge
	store    *store.Store
	settings *atomic.Pointer[request.Settings]
	loads    *semaphore.Weighted
}

// New returns the service of an edge.
func New(edge Edge, s *store.Store, settings *atomic.Pointer[request.Settings]) *Service {
	return &Service{edge: edge, store: s, settings: settings, loads: semaphore.NewWeighted(maxLoads)}
}

// Warm loads one URL.
func (s *Service) Warm(in *api.WarmRequest, stream api.WarmService_WarmServer) error {
	if !s.edge.Ready() {
		return status.Error(codes.Unavailable, "it is starting or leaving")
	}
	// A fill does not end when its client leaves, and an edge that stops waits for this call. So the load runs beside it.
	ctx, messages := stream.Context(), make(chan *api.WarmResponse)
	send := func(out *api.WarmResponse) error {
		select {
		case messages <- out:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	go func() {
		out := s.load(ctx, in, send)
		out.Reason = redact.Printable(out.Reason)
		_ = send(out) // It fails only if the caller has left.
	}()
	for out := new(api.WarmResponse); ; {
		if err := stream.Send(out); err != nil || out.Result != api.WarmResult_WARM_RESULT_UNSPECIFIED {
			return err
		}
		select {
		case out = <-messages:
		case <-time.After(time.Second): // Otherwise a slow origin would look like a dead edge.
			out = new(api.WarmResponse)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func verdict(result api.WarmResult, reason string) *api.WarmResponse {
	return &api.WarmResponse{Result: result, Reason: reason}
}

func (s *Service) load(ctx context.Context, in *api.WarmRequest, send func(*api.WarmResponse) error) *api.WarmResponse {
	if err := s.loads.Acquire(ctx, 1); err != nil {
		return verdict(api.WarmResult_WARM_RESULT_FAILED, err.Error())
	}
	defer s.loads.Release(1)
	q, refusal := s.request(in)
	if refusal != nil {
		return refusal
	}
	if in.FindObjects && s.store.Reserve(maxScanned) {
		defer s.store.Release(maxScanned)
	}
	w := &receiver{in: in, send: send, header: http.Header{}}
	var run func() bool
	w.result, run = s.edge.Prepare(ctx, w, q)
	whole := run() || w.hadEnough
	out := s.judge(w.result)
	switch {
	case w.tooLarge:
		out = verdict(api.WarmResult_WARM_RESULT_FAILED, fmt.Sprintf("the body is larger than the limit of %d MiB", in.BodyLimit>>20))
	case !whole:
		out = verdict(api.WarmResult_WARM_RESULT_FAILED, "the response broke off")
	case in.BodyLimit > 0 && w.result.Status != http.StatusOK && out.Result != api.WarmResult_WARM_RESULT_FAILED:
		out = answered(w.result)
	}
	if out.Bytes = w.result.Sent; w.scans {
		out.Objects = slices.DeleteFunc(s.edge.Objects(&q, w.header, w.start), func(url string) bool { return guardedApart(&q, url) })
	}
	return out
}

// guardedApart reports whether a guard keeps an object from visitors, and is not the one that guards what names it.
// Warming passes every guard, so whoever can put an image on a page could otherwise have any guarded URL requested.
func guardedApart(q *request.Request, url string) bool {
	name := placement.Name(url)
	slash := strings.IndexByte(name, '/')
	host, target := name[:slash], name[slash:]
	table, own := q.Settings.Routes[q.Settings.Sites.Site(host)], q.Settings.Routes[q.Settings.Sites.Site(q.Host)]
	if table == nil || !table.Restricts(target) {
		return false
	}
	// Over https, no redirect comes before the guards.
	object := table.Judge(&routes.Request{Method: q.Method, Scheme: "https", Host: host, Target: target})
	page := own.Judge(&routes.Request{Method: q.Method, Scheme: "https", Host: q.Host, Target: q.Target})
	return object.Action != routes.Pass && (table != own || page.Action == routes.Pass || page.Route != object.Route)
}

// request returns the request for a URL, or why none is made.
func (s *Service) request(in *api.WarmRequest) (request.Request, *api.WarmResponse) {
	const skipped = api.WarmResult_WARM_RESULT_SKIPPED
	now, name := store.Now(), placement.Name(in.Url)
	slash := strings.IndexByte(name, '/')
	scheme, _, _ := strings.Cut(in.Url, "://")
	header := http.Header{"User-Agent": {agent}, "Accept": {"*/*"}}
	if in.BodyLimit == 0 {
		header.Set("Accept-Encoding", "gzip") // As for a browser, whose other codings are made from this one.
	}
	q := request.Request{
		Settings: s.settings.Load(), Method: http.MethodGet, Scheme: scheme, Host: name[:slash], Target: name[slash:],
		Fields: httpcache.Header(header), Background: true, Began: now, Now: now,
	}
	site := q.Settings.Sites.Site(q.Host)
	switch {
	case scheme != "http" && scheme != "https", !httpguts.ValidHostHeader(q.Host), !request.ValidTarget(q.Method, q.Target):
		return q, verdict(skipped, "it is not an http or https URL")
	case site == nil || !site.Among(in.Sites):
		return q, verdict(skipped, "no site is configured for its host")
	case in.Page != "" && placement.Site(placement.Name(in.Page)) != placement.Site(name) && q.Settings.Sites.NamedSite(q.Host) == nil:
		// A site that takes every host would be asked for the scripts of third parties.
		return q, verdict(skipped, "its host is not that of its page, and no site names it")
	case strings.Contains(q.Target, redact.Mark):
		return q, verdict(skipped, "a part of it has been hidden")
	}
	table := q.Settings.Routes[site]
	q.Target = table.Unsigned(q.Target)
	judged := table.Judge(&routes.Request{Method: q.Method, Scheme: scheme, Host: q.Host, Target: q.Target})
	if judged.Action == routes.Malformed {
		return q, verdict(skipped, "the routes refuse its path, which could be read in several ways")
	} else if judged.Action == routes.Redirect || table.Destination(q.Target) == nil {
		return q, verdict(skipped, "the routes redirect it")
	}
	// A page that is not cached may yet load objects that are.
	if trial := q; trial.Identify() && trial.Bypass() == httpcache.ForwardBypass && !in.FindObjects && in.BodyLimit == 0 {
		return q, verdict(api.WarmResult_WARM_RESULT_UNCACHEABLE, bypassed)
	}
	if in.Page != "" && in.BodyLimit == 0 {
		page, _ := q.Settings.NameOf(in.Page)
		q.Page, q.PageSite = placement.ID(page), placement.Site(page)
	}
	return q, nil
}

const bypassed = "the rules have it bypass the cache"

// inCluster is what this region's cache did. What a shield had does not make an object cached here.
func inCluster(r *request.Result) request.Outcome {
	if r.Outcome == request.Peer {
		return r.HolderPart().Outcome
	}
	return r.Outcome
}

// kept reports whether the cluster has the response, or is storing it.
func kept(r *request.Result) bool {
	switch inCluster(r) {
	case request.Hit, request.Stale, request.Revalidated, request.Collapsed:
		return true
	case request.Miss:
		return r.Reason() != request.NotAdmitted
	}
	return false
}

func answered(r *request.Result) *api.WarmResponse {
	return verdict(api.WarmResult_WARM_RESULT_FAILED, fmt.Sprintf("the origin answered %d", r.Status))
}

func (s *Service) judge(r *request.Result) *api.WarmResponse {
	switch o, reason := inCluster(r), r.Reason(); {
	case o == request.Failed, o == request.Refused:
		return verdict(api.WarmResult_WARM_RESULT_FAILED, fmt.Sprintf("the edge answered %d (%s)", r.Status, cmp.Or(reason, r.Cache.Detail)))
	case r.Status >= http.StatusBadRequest:
		return answered(r)
	case o == request.Stale && reason != "":
		return verdict(api.WarmResult_WARM_RESULT_FAILED, "the origin failed, and a stale copy stays")
	case o == request.Hit, o == request.Stale:
		return verdict(api.WarmResult_WARM_RESULT_CACHED, "")
	case kept(r):
		return verdict(api.WarmResult_WARM_RESULT_WARMED, "")
	case o == request.Bypass:
		return verdict(api.WarmResult_WARM_RESULT_UNCACHEABLE, bypassed)
	default:
		return verdict(api.WarmResult_WARM_RESULT_UNCACHEABLE, "the response "+cmp.Or(s.edge.WhyUnstored(reason), "was not stored, as a recent one could not be"))
	}
}
