package edge

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/front"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/edge/internal/trail"
	"github.com/covey-cdn/covey/placement"
)

const (
	// askAgainAfter lets the views of a popular page share one answer, and one pull.
	askAgainAfter = 250 * time.Millisecond
	// maxInquiries bounds the questions to the coordinator that are under way.
	maxInquiries = 256
	// inquiryBytes is about the most that a kept answer takes.
	inquiryBytes = 5 << 10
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

	// Both tables go by ID and forget on collision.
	inquiries []atomic.Pointer[inquiry]
	altSvcs   [1024]atomic.Pointer[altSvc]
	inquiring atomic.Int32

	hintResponses, hintLinks prometheus.Counter
}

// An inquiry asks the coordinator what a view of a page needs.
type inquiry struct {
	page          uint64
	asked         store.Time
	pulls, secure bool
	// answered ends once hints is set, and the pulls have begun.
	answered context.Context
	hints    atomic.Pointer[hints]
}

// startPages must come before the edge serves.
func (e *Edge) startPages(metrics prometheus.Registerer) {
	memory, p := int64(e.cfg.Memory), &e.pages
	budget := min(cmp.Or(int64(e.cfg.FrontTier), memory/8), memory/4)
	p.trails, p.front, p.pullLimit = trail.New(memory), front.New(budget, e.store, metrics), budget/2
	p.inquiries = make([]atomic.Pointer[inquiry], min(max(memory>>19, 4), 1<<14))
	e.store.Reserve(p.trails.Size() + int64(len(p.inquiries))*inquiryBytes) // Refused only if memory is a few KiB.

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
	if !pull && !hint && !steer {
		return
	}
	slot := e.pages.inquirySlot(x.id)
	i := slot.Load()
	if i != nil && i.page != x.id {
		i = nil
	}
	secure := x.scheme == "https"
	shared := i != nil && x.now.Sub(i.asked) < askAgainAfter && (i.pulls || !pull) && i.secure == secure
	if !shared && e.pages.inquiring.Load() < maxInquiries {
		i = x.inquire(i, &api.DescribePageRequest{
			Page: x.id, Host: x.host, Secure: secure, Pull: pull, Prefetch: pull && x.site.Prefetch, Steer: steer,
		})
		slot.Store(i)
	}
	if hint && i != nil && !x.sendHints(i) {
		x.awaitedHints = i
	}
}

func (p *pages) inquirySlot(page uint64) *atomic.Pointer[inquiry] {
	return &p.inquiries[page%uint64(len(p.inquiries))]
}

// inquire starts an inquiry, which has the hints of an earlier one until it is answered.
func (x *exchange) inquire(earlier *inquiry, question *api.DescribePageRequest) *inquiry {
	e, visit, site := x.edge, x.visit(), placement.Site(x.name)
	answered, announce := context.WithCancel(e.life)
	i := &inquiry{page: x.id, asked: x.now, pulls: question.Pull, secure: question.Secure, answered: answered}
	if earlier != nil {
		i.hints.Store(earlier.hints.Load())
	}
	e.pages.inquiring.Add(1)
	go func() {
		defer e.pages.inquiring.Add(-1)
		defer announce()
		answer, err := e.cluster.DescribePage(question)
		if err != nil {
			return // The view's requests are served one by one.
		}
		i.hints.Store(&hints{links: answer.Hints, learned: store.Now()})
		if question.Steer {
			e.pages.noteHome(site, answer.HomeAddress)
		}
		e.pull(visit, answer.Sources)
	}()
	return i
}
