package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
)

const (
	// warmTimeout is for one URL, which may be a large file.
	warmTimeout = 30 * time.Minute
	// silentPause is how long an edge that fell silent is not asked to warm, and listLife how long a list of all
	// regions' edges is used.
	silentPause, listLife = 30 * time.Second, 10 * time.Second
	maxWarmBody           = 64 << 10
	// maxSitemapBody bounds a sitemap as the origin sends it. Its reader bounds it as text.
	maxSitemapBody = 64 << 20
)

// Warm is the body of POST /api/v1/warm, and of POST /api/v1/sitemap, which takes only URL and Within.
type Warm struct {
	URL string `json:"url"`
	// Page is the URL of the page that it is part of, by which it is placed.
	Page string `json:"page,omitempty"`
	// Objects asks what a document or stylesheet loads.
	Objects    bool `json:"objects,omitempty"`
	AllRegions bool `json:"all_regions,omitempty"`
	// Within, if set, leaves only the sites that list one of these hosts.
	Within []string `json:"within,omitempty"`
}

// WarmReply says what became of one URL.
type WarmReply struct {
	// Results has one for each region that was to be filled.
	Results []WarmResult `json:"results"`
	Objects []string     `json:"objects"`
	// Missing are the edges that were asked in vain.
	Missing []Missing `json:"missing"`
}

// WarmResult is what one region did.
type WarmResult struct {
	Region string `json:"region,omitempty"`
	Result string `json:"result"`
	Reason string `json:"reason,omitempty"`
	// SizeBytes is how much of the body was read.
	SizeBytes int64 `json:"size_bytes"`
}

// The values of Result.
const (
	Warmed      = "warmed"
	Cached      = "cached"
	Uncacheable = "uncacheable"
	Failed      = "failed"
	Skipped     = "skipped"
)

var warmResults = map[api.WarmResult]string{
	api.WarmResult_WARM_RESULT_WARMED: Warmed, api.WarmResult_WARM_RESULT_CACHED: Cached,
	api.WarmResult_WARM_RESULT_UNCACHEABLE: Uncacheable, api.WarmResult_WARM_RESULT_SKIPPED: Skipped,
}

// Warm has an edge load a URL.
func (c *Client) Warm(ctx context.Context, warm Warm) (WarmReply, error) {
	body, _ := json.Marshal(warm) // It holds nothing that JSON cannot.
	return call[WarmReply](ctx, c.patient(), http.MethodPost, "warm", body)
}

// Sitemap returns the body at a URL, as an edge has it from its cache or its origin. The caller must close it. The
// refusal has the code 404 if the URL is not the cluster's to serve, and 502 if its response is of no use.
func (c *Client) Sitemap(ctx context.Context, url string) (io.ReadCloser, error) {
	body, _ := json.Marshal(Warm{URL: url}) // It holds nothing that JSON cannot.
	return c.stream(ctx, http.MethodPost, "sitemap", body)
}

// readWarm has answered the request if it returns nil.
func readWarm(w http.ResponseWriter, r *http.Request) (warm Warm, in *api.WarmRequest) {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxWarmBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&warm); err != nil {
		writeError(w, http.StatusBadRequest, `the body must be a JSON object with a "url": `+err.Error())
		return warm, nil
	}
	_, _ = io.Copy(io.Discard, io.LimitReader(r.Body, maxWarmBody)) // Only after its end is a caller seen to leave.
	url, err := browserURL(warm.URL)
	if err != nil || !strings.HasPrefix(url, "http://") && !strings.HasPrefix(url, "https://") {
		writeError(w, http.StatusBadRequest, "it is not an http or https URL")
		return warm, nil
	}
	in = &api.WarmRequest{Url: url, FindObjects: warm.Objects}
	in.Page, _ = browserURL(warm.Page) // It is only a hint.
	if in.Sites, err = hostsOf(warm.Within); err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return warm, nil
	}
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(warmTimeout + time.Minute)) // Otherwise the server's own holds.
	return warm, in
}

func (s *Server) serveWarm(w http.ResponseWriter, r *http.Request, node Node) {
	warm, in := readWarm(w, r)
	if in == nil {
		return
	}
	regions := s.warmers.regions(r.Context(), node, warm.AllRegions)
	out := WarmReply{Results: make([]WarmResult, len(regions)), Objects: []string{}, Missing: []Missing{}}
	var mu sync.Mutex
	var calls sync.WaitGroup
	for i, region := range regions {
		calls.Go(func() {
			last, missing := s.warmers.ask(r.Context(), region, in, nil)
			mu.Lock()
			defer mu.Unlock()
			out.Results[i] = WarmResult{region.name, cmp.Or(warmResults[last.Result], Failed), last.Reason, last.Bytes}
			if out.Missing = append(out.Missing, missing...); len(last.Objects) > len(out.Objects) {
				out.Objects = last.Objects
			}
		})
	}
	calls.Wait()
	writeJSON(w, http.StatusOK, out)
}

func (s *Server) serveSitemap(w http.ResponseWriter, r *http.Request, node Node) {
	_, in := readWarm(w, r)
	if in == nil {
		return
	}
	in = &api.WarmRequest{Url: in.Url, Sites: in.Sites, BodyLimit: maxSitemapBody}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set(apiHeader, "v1")
	begun := false
	last, _ := s.warmers.ask(r.Context(), s.warmers.regions(r.Context(), node, false)[0], in, func(part []byte) error {
		begun = true
		_, err := w.Write(part)
		return err
	})
	switch result := cmp.Or(warmResults[last.Result], Failed); {
	case result == Skipped:
		writeError(w, http.StatusNotFound, last.Reason)
	case result == Failed && begun:
		panic(http.ErrAbortHandler) // A part must not pass for the whole.
	case result == Failed:
		writeError(w, http.StatusBadGateway, last.Reason)
	}
}

// warmers chooses the edges that warm. Its zero value is ready.
type warmers struct {
	listing sync.Mutex
	all     []warmRegion
	listed  time.Time

	mu          sync.Mutex
	silentUntil map[[2]string]time.Time
}

// warmRegion has a region's edges, or why they are unknown.
type warmRegion struct {
	name  string
	edges []survey.Edge
	err   error
}

// regions returns at least the node's own, which has no name unless all are asked for.
func (ws *warmers) regions(ctx context.Context, node Node, all bool) []warmRegion {
	way := node.Edges()
	if !all || way.World == nil {
		way.World = nil
		edges, _ := survey.List(ctx, way)
		return []warmRegion{{edges: edges}}
	}
	ws.listing.Lock()
	defer ws.listing.Unlock()
	if time.Since(ws.listed) < listLife {
		return ws.all
	}
	edges, unlisted := survey.List(context.WithoutCancel(ctx), way)
	ws.all, ws.listed = nil, time.Now()
	for _, configured := range way.World.Regions() {
		region := warmRegion{name: configured.Name}
		region.edges = slices.DeleteFunc(slices.Clone(edges), func(e survey.Edge) bool { return e.Region != region.name })
		if i := slices.IndexFunc(unlisted, func(r survey.Reply[struct{}]) bool { return r.Region == region.name }); i >= 0 {
			region.err = unlisted[i].Err
		}
		ws.all = append(ws.all, region)
	}
	return ws.all
}

// ask tries a region's edges in a random order, and returns the last message of the first that does the work. Any edge
// will do, since it passes the request on to the object's holder.
func (ws *warmers) ask(ctx context.Context, region warmRegion, in *api.WarmRequest, takeBody func([]byte) error) (last *api.WarmResponse, missing []Missing) {
	if region.err != nil {
		missing = append(missing, Missing{Region: region.name, Error: region.err.Error()})
	}
	ctx, cancel := context.WithTimeout(ctx, warmTimeout)
	defer cancel()
	for _, i := range rand.Perm(len(region.edges)) {
		e, gaveBody, err := region.edges[i], false, survey.ErrSilent
		if !ws.isSilent(e) {
			err = survey.Receive(ctx, func(ctx context.Context) (grpc.ServerStreamingClient[api.WarmResponse], error) {
				return api.NewWarmServiceClient(e.Conn).Warm(ctx, in)
			}, func(out *api.WarmResponse) error {
				if last = out; len(out.Body) == 0 || takeBody == nil {
					return nil
				}
				gaveBody = true
				return takeBody(out.Body)
			})
			if errors.Is(err, survey.ErrSilent) {
				ws.noteSilence(e)
			}
		}
		switch {
		case err == nil && last != nil:
			return last, missing
		case ctx.Err() != nil, gaveBody, err == nil:
			return &api.WarmResponse{Reason: "the response broke off, or took too long"}, missing
		}
		missing = append(missing, Missing{e.Region, e.ID, err.Error()})
	}
	return &api.WarmResponse{Reason: "no edge could be asked"}, missing
}

func (ws *warmers) isSilent(e survey.Edge) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return time.Now().Before(ws.silentUntil[[2]string{e.Region, e.ID}])
}

func (ws *warmers) noteSilence(e survey.Edge) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	later := map[[2]string]time.Time{{e.Region, e.ID}: time.Now().Add(silentPause)}
	for key, until := range ws.silentUntil {
		if time.Now().Before(until) && later[key].IsZero() {
			later[key] = until
		}
	}
	ws.silentUntil = later
}
