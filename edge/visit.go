package edge

import (
	"cmp"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/front"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/edge/internal/trail"
	"github.com/covey-cdn/covey/placement"
)

// pages is what an edge keeps in order to treat requests as parts of page views.
type pages struct {
	// started is for the transfers that peers ask for, which can come as soon as the edge has joined.
	started atomic.Bool
	trails  *trail.Table
	front   *front.Tier
	// pullLimit bounds the bytes pulled for one view.
	pullLimit  int64
	scans      *scanQueue
	prefetches prefetches

	inquiries *inquiries

	// altSvcs goes by ID and forgets on collision.
	altSvcs [1024]atomic.Pointer[altSvc]

	hintResponses, hintLinks prometheus.Counter
}

// startPages must come before the edge serves.
func (e *Edge) startPages(metrics prometheus.Registerer) {
	memory, p := int64(e.cfg.Memory), &e.pages
	budget := min(cmp.Or(int64(e.cfg.FrontTier), memory/16), memory/4)
	p.trails, p.front, p.pullLimit = trail.New(memory), front.New(budget, e.store, metrics), budget/2
	p.inquiries = newInquiries(memory, e.store)
	e.store.Reserve(p.trails.Size()) // Refused only if memory is a few KiB.

	factory := promauto.With(metrics)
	p.hintResponses = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_early_hints_total", Help: "103 responses that this edge has made for navigations.",
	})
	p.hintLinks = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_early_hint_links_total", Help: "Objects named in those 103 responses.",
	})
	p.prefetches.register(metrics)
	if e.cfg.Learn {
		p.scans = newScanQueue(metrics)
		go e.scanQueued()
	}
	if e.cfg.PagePull {
		go e.sweepFront()
	}
	p.started.Store(true)
}

// beginVisit sets in motion what a navigation needs besides its document. It waits for none of it.
func (x *exchange) beginVisit() {
	e := x.edge
	pull, hint, steer := x.wantsPull(), x.wantsHints(), x.site.SteerAltSvc
	if !pull && !hint && !steer && e.cluster.Alone() {
		return
	}
	question := &api.DescribePageRequest{
		Page: x.id, Host: x.host, Secure: x.scheme == "https", Pull: pull, Prefetch: pull && x.site.Prefetch, Steer: steer,
	}
	i := e.pages.inquiries.of(x.id)
	if !i.covers(question, x.now) {
		i = x.inquire(i, question)
	} else if pull && i.answered.Err() != nil {
		e.pull(x.visit(), i.sources)
	}
	if hint && i != nil && !x.sendHints(i) {
		x.awaitedHints = i
	}
}

// inquire starts an inquiry, which has the hints of an earlier one until it is answered.
func (x *exchange) inquire(earlier *inquiry, question *api.DescribePageRequest) *inquiry {
	e, visit, site := x.edge, x.visit(), placement.Site(x.name)
	i := e.pages.inquiries.begin(question, earlier, x.now)
	if i == nil {
		return earlier
	}
	go func() {
		answer, err := e.cluster.DescribePage(question)
		defer e.pages.inquiries.end(i, answer)
		if err != nil {
			return // The view's requests are served one by one.
		}
		i.hints.Store(&hints{links: answer.Hints, learned: store.Now()})
		if question.Steer {
			e.pages.noteHome(site, answer.HomeAddress)
		}
		if question.Pull {
			e.pull(visit, answer.Sources)
		}
	}()
	return i
}
