// Package pages treats requests as parts of page views. It counts each to its page, learns what pages load, and
// for a navigation sends hints, pulls and prefetches the page's objects and steers the browser to the site's home.
// The request path tells it what happened, and no request depends on it for an answer.
package pages

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/feature/pages/pull"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/placement"
)

// Views is what an edge keeps about page views.
type Views struct {
	life     context.Context
	cfg      *config.Config
	settings *atomic.Pointer[request.Settings]
	store    *store.Store
	cluster  *cluster.Node
	// Pull is page pull.
	Pull *pull.Puller

	referrers *referrers
	scans     *scanQueue // nil unless the edge learns
	inquiries *inquiries
	arrivals  *arrivals            // nil without regions
	altSvcs   lossy.Table[*altSvc] // by site

	hintResponses, hintLinks prometheus.Counter
}

// New returns views that answer peers at once, and requests after Start.
func New(life context.Context, cfg *config.Config, settings *atomic.Pointer[request.Settings], s *store.Store, origin pull.Origin, metrics prometheus.Registerer) *Views {
	v := &Views{
		life: life, cfg: cfg, settings: settings, store: s, Pull: pull.New(cfg, s, origin, metrics),
		referrers: newReferrers(int64(cfg.Memory)), inquiries: newInquiries(int64(cfg.Memory), s), altSvcs: lossy.New[*altSvc](1024),
	}
	v.store.Reserve(v.referrers.pages.Bytes()) // Refused only if memory is a few KiB.

	factory := promauto.With(metrics)
	v.hintResponses = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_early_hints_total", Help: "103 responses that this edge has made for navigations.",
	})
	v.hintLinks = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_early_hint_links_total", Help: "Objects named in those 103 responses.",
	})
	if v.cfg.Learn {
		v.scans = newScanQueue(metrics)
	}
	return v
}

// Start begins the work behind the requests, which lasts for the views' life.
func (v *Views) Start(node *cluster.Node, spares pull.Spares) {
	v.cluster = node
	if v.scans != nil {
		go v.scanQueued()
	}
	v.Pull.Start(v.life, node, spares)
}

// Attribute sets the page that a request is part of, unless the entry edge or the page has said. It allocates nothing.
func (v *Views) Attribute(q *request.Request) {
	if q.FromPeer || q.Included {
		return
	}
	destination := destinationOf(q)
	referer := httpcache.Value(q.Fields, "Referer")
	q.Navigation = q.Method == http.MethodGet && destination == "document"
	if !q.Navigation && referer == "" {
		return
	}
	referrers := v.referrers
	client := referrers.Client(q.Client, httpcache.Value(q.Fields, "User-Agent"))
	page := pageID{ID: q.ID, Site: placement.Site(q.Name)}
	if !q.Navigation {
		name, _ := q.Settings.NameOf(referer)
		page = pageID{ID: placement.ID(name), Site: placement.Site(name)}
		referrer := page.ID
		if seesOriginOnly(q, name) {
			referrer = page.Site
		}
		if followed, known := referrers.Follow(client, referrer, q.Now); known {
			page = followed
		}
	}
	q.Page, q.PageSite = page.ID, page.Site

	// These become the Referer of further requests. To another origin, a browser tells only their own.
	switch destination {
	case "document", "style", "iframe", "frame":
		referrers.Note(client, placement.Site(q.Name), page, q.Now)
		referrers.Note(client, q.ID, page, q.Now)
	case "script", "worker":
		referrers.Note(client, q.ID, page, q.Now)
	}
}

// destinationOf is what the browser wants the response for. Browsers send Fetch Metadata to secure origins only,
// so without it Accept has to tell.
func destinationOf(q *request.Request) string {
	if destination, present := q.Fields.Field("Sec-Fetch-Dest"); present {
		return destination
	}
	switch accept := httpcache.Value(q.Fields, "Accept"); {
	case strings.HasPrefix(accept, "text/css"):
		return "style"
	case strings.HasPrefix(accept, "text/html") && httpcache.Has(q.Fields, "Upgrade-Insecure-Requests"):
		return "document"
	}
	return ""
}

// seesOriginOnly reports whether a Referer's name looks like one that a browser has cut down for another origin.
func seesOriginOnly(q *request.Request, referer string) bool {
	host, path, _ := strings.Cut(referer, "/")
	return path == "" && host != q.Host && httpcache.Has(q.Fields, "Sec-Fetch-Site")
}

// steerLife is how long an edge, and then a browser, goes by a site's home. Homes move.
const steerLife = time.Minute

// altSvc points a site's visitors at its home edge.
type altSvc struct {
	value   string // empty if the site has no home
	learned store.Time
}

func (v *Views) noteHome(site uint64, address string) {
	home := &altSvc{learned: store.Now()}
	if address != "" {
		home.value = fmt.Sprintf("h3=%q; ma=%d", address, steerLife/time.Second)
	}
	v.altSvcs.Put(site, home)
}

// AltSvc returns the Alt-Svc that replaces the listener's, or "". It goes on every response of the site,
// since a browser keeps only the last that it saw.
func (v *Views) AltSvc(q *request.Request) string {
	if q.Site == nil || !q.Site.SteerAltSvc || q.FromPeer || q.Scheme != "https" || !v.cfg.HTTP3 {
		return ""
	}
	home, known := v.altSvcs.Get(placement.Site(q.Name))
	if !known || q.Began.Sub(home.learned) > steerLife {
		return ""
	}
	return home.value
}
