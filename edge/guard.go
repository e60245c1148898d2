package edge

import (
	"cmp"
	"maps"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/routes"
)

var errAmbiguous = &failure{http.StatusBadRequest, "ambiguous", "the request's host or path could be read in several ways"}

var routeRefusals = map[routes.Action]struct {
	*failure
	outcome request.Outcome
}{
	routes.Denied:       {&failure{http.StatusForbidden, "denied", "this is not open to your address"}, request.Denied},
	routes.BadSignature: {&failure{http.StatusForbidden, "signature", "the URL has no valid signature"}, request.Denied},
	routes.Expired:      {&failure{http.StatusForbidden, "expired", "the signed URL has expired"}, request.Denied},
	routes.Limited:      {&failure{http.StatusTooManyRequests, "rate-limit", "there have been too many requests from your address"}, request.Limited},
	routes.Malformed:    {errAmbiguous, request.Refused},
	routes.Nowhere:      {&failure{http.StatusNotFound, "no-origin", "this site only redirects"}, request.Refused},
}

// turnAway answers a request that the routes redirect or refuse.
func turnAway(x *exchange) step {
	v, h := &x.Verdict, x.w.Header()
	x.Navigation = false // No page is viewed.
	if v.Action == routes.Redirect {
		x.Outcome, x.Cache = request.Redirected, httpcache.Status{Detail: "redirect"}
		h.Set("Location", v.Location)
		h.Set("Content-Length", "0")
		x.sendHeader(v.Status)
		return nil
	}
	if v.Action == routes.Limited {
		h.Set("Retry-After", strconv.FormatInt(int64((v.RetryAfter+time.Second-1)/time.Second), 10))
	}
	// A rule's headers are for the object, and no other cache must keep one client's refusal.
	x.Rule = &config.Rule{SetHeaders: maps.Clone(x.Site.SetHeaders)}
	delete(x.Rule.SetHeaders, "Cache-Control")
	refusal := routeRefusals[v.Action]
	x.Outcome = refusal.outcome
	return x.sendFailure(refusal.failure)
}

// prepareRoutes gives each of next's sites its routes and their origins, which it returns.
func (e *Edge) prepareRoutes(next *request.Settings) (pools []*origin.Pool, _ error) {
	next.Routes, next.Origins = map[*config.Site]*routes.Table{}, map[*config.Site]*origin.Pool{}
	for _, site := range next.Sites.Sites() {
		table, err := routes.New(site, routes.Options{Limiter: e.rates.get, HTTPSPort: e.httpsPort, Clock: time.Now})
		if err != nil {
			return nil, err
		}
		next.Routes[site] = table
		for _, upstream := range table.Upstreams() {
			pool, err := e.origins.NewPool(upstream)
			if err != nil {
				return nil, err
			}
			next.Origins[upstream], pools = pool, append(pools, pool)
		}
	}
	return pools, nil
}

func (e *Edge) httpsPort() string {
	_, port, _ := net.SplitHostPort(cmp.Or(e.cfg.PublicAddress, e.public.TLSAddr()))
	return port
}

// rateTable is the edge's one limiter, made when a route first needs it.
type rateTable struct {
	limiter  *routes.Limiter
	reserved bool
}

func (t *rateTable) get() *routes.Limiter {
	if t.limiter == nil {
		t.limiter = routes.NewLimiter()
	}
	return t.limiter
}

// reserve counts the limiter against the memory limit, once there are both a limiter and a store.
func (t *rateTable) reserve(s *store.Store) {
	if t.limiter != nil && !t.reserved && s != nil {
		t.reserved = s.Reserve(routes.LimiterBytes)
	}
}
