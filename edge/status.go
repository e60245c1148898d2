package edge

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/placement"
)

// Purge has the coordinator record purges, and tells which edges applied them.
func (e *Edge) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	return e.cluster.Purge(ctx, in)
}

// Status describes the cluster, as far as this edge knows it if no coordinator answers.
func (e *Edge) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	return e.cluster.Status(ctx, in)
}

// Explain tells where an object is, why, and with which partners.
func (e *Edge) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	return e.cluster.Explain(ctx, in)
}

// unstoredReasons completes "the last response …" for the details of Cache-Status.
var unstoredReasons = map[httpcache.Refusal]string{
	httpcache.RefusedStatus:        "had a status that answers one request only",
	httpcache.RefusedNoStore:       "had Cache-Control: no-store",
	httpcache.RefusedPrivate:       "had Cache-Control: private",
	httpcache.RefusedSetCookie:     "set a cookie (a rule with strip_cookies would drop it)",
	httpcache.RefusedAuthorization: "answered a request with Authorization, and was not marked public",
	httpcache.RefusedCookie:        "answered a request with cookies, and was neither public nor given a lifetime by the origin (a rule's counts only for static files)",
	httpcache.RefusedVary:          "had a Vary that no request can match",
	httpcache.RefusedNoFreshness:   "had no lifetime and no validator (a rule with default_ttl would give it one)",
	httpcache.RefusedStream:        "was a stream of events",
	refusedTooLarge:                "was too large to store whole, and the origin offers no ranges of it",
	refusedDelegated:               "came while this edge had promised a peer to store nothing of its kind, so that writes need no message",
	refusedTrailers:                "had trailers",
	refusedUnframed:                "had neither Content-Length nor chunks, so its end could not be told from a failure",
	refusedNotAdmitted:             "is asked for too seldom to be worth its room in a full cache",
	refusedNoMemory:                "did not fit in the memory that was free for fills",
}

// unstored remembers why objects were lately not stored, for `covey explain`. A name may displace another.
type unstored struct{ lossy.Table[*unstoredNote] }

func newUnstored() unstored { return unstored{lossy.New[*unstoredNote](1 << 12)} }

type unstoredNote struct {
	when   store.Time
	status int
	why    string
}

func (u unstored) note(q *request.Request, r *request.Result) {
	var why string
	switch r.Outcome {
	case request.Miss:
		if why = unstoredReasons[httpcache.Refusal(r.Cache.Detail)]; why == "" {
			u.Delete(q.ID)
		}
	case request.Pass:
		why = unstoredReasons[httpcache.Refusal(r.Cache.Detail)]
	case request.Failed:
		why = "was cut short, or the origin gave none (the edge's log has the cause)"
	}
	if why != "" {
		u.Put(q.ID, &unstoredNote{when: q.Now, status: r.Status, why: why})
	}
}

// An explainer has an edge's answers for `covey explain`.
type explainer struct{ edge *Edge }

// whyUncached tells why this edge does not hold a name, or returns "" if it knows of no reason.
func (ex *explainer) whyUncached(name string) string {
	host, target, _ := strings.Cut(name, "/")
	settings := ex.edge.settings.Load()
	site := settings.Sites.Site(host)
	if site == nil {
		return ""
	}
	if settings.Routes[site].Destination("/"+target) == nil {
		return "the routes redirect this path"
	}
	rule, _ := request.ApplyRule(site, "/"+target)
	if rule.Bypass {
		return "the rules have this path bypass the cache"
	}
	if note, found := ex.edge.unstored.Get(placement.ID(name)); found {
		return fmt.Sprintf("the last response (%d, %s ago) %s", note.status, store.Now().Sub(note.when).Round(time.Second), note.why)
	}
	return ""
}

// routesOf tells what the routes do with a name.
func (ex *explainer) routesOf(name string) []string {
	host, target, _ := strings.Cut(name, "/")
	settings := ex.edge.settings.Load()
	if site := settings.Sites.Site(host); site != nil {
		return settings.Routes[site].Explain("/" + target)
	}
	return nil
}

// nameOf returns the name under which a URL is cached, after its site's key rules.
func (ex *explainer) nameOf(url string) (string, error) {
	name, site := ex.edge.settings.Load().NameOf(url)
	if site == nil {
		return "", fmt.Errorf("no site is configured for the host of %q", url)
	}
	return name, nil
}
