package edge

import (
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

// This file keeps spare copies of what other edges hold. Each request that a peer's copy answers is counted, and
// the eviction policy says when a copy here is worth its room. Page pull brings those of a page; any other is
// fetched behind its hop.

const (
	copiers = 2
	// copyAgainAfter keeps an object that cannot be copied, or kept, from being transferred for each request.
	copyAgainAfter = 5 * time.Second
)

type copies struct {
	wanted chan wantedCopy
	tried  fill.Uncacheable

	made, hits prometheus.Counter
}

type wantedCopy struct {
	holder string
	object uint64
	visit  *api.Visit
}

func (w wantedCopy) key() uint64 { return w.object ^ placement.ID(w.visit.Variant) }

func (e *Edge) startCopying(metrics prometheus.Registerer) {
	c, factory := &e.copies, promauto.With(metrics)
	c.made = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_spare_copies_total", Help: "Spare copies that this edge has made of what others hold.",
	})
	c.hits = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_spare_hits_total", Help: "Requests that a spare copy has saved their hop.",
	})
	c.wanted = make(chan wantedCopy, 256)
	for range copiers {
		go e.copyWanted()
	}
}

func (e *Edge) wantsCopy(object uint64, size int64) bool {
	return size <= e.maxWhole() && e.cluster.AllowsSpares() && e.store.WantsSpare(object, size)
}

// keepCopy stores a peer's entry if it is worth that, and no purge has overtaken it.
func (e *Edge) keepCopy(draft *store.Entry) bool {
	if !e.wantsCopy(placement.ID(draft.Name), int64(len(draft.Body))) {
		return false
	}
	_, err := e.store.PutSpare(draft)
	if err == nil {
		e.copies.made.Inc()
	}
	return err == nil
}

// considerCopy counts a request that the holder has answered, and has its response copied if that pays.
func (x *exchange) considerCopy(resp *http.Response) {
	e, fields := x.edge, httpcache.Header(resp.Header)
	if x.entry != nil {
		e.store.Remove(x.entry) // The holder may have a newer one by now.
	}
	statuses := resp.Header["Cache-Status"]
	holders := statuses[len(statuses)-1]
	holders = holders[strings.LastIndexByte(holders, ',')+1:]
	hit := strings.Contains(holders, "; hit")
	if !hit && !strings.Contains(holders, "; stored") {
		return
	}
	defer e.store.Passed(x.id)
	size := resp.ContentLength
	if _, total, ranged := httpcache.ParseContentRange(httpcache.Value(fields, "Content-Range")); ranged {
		size = total
	} else if size <= 0 {
		size = guessedSize
	}
	if !hit || !e.wantsCopy(x.id, size) {
		return
	}
	names, _ := httpcache.VaryNames(fields)
	want := wantedCopy{holder: x.holder.ID, object: x.id, visit: x.visit()}
	want.visit.Page, want.visit.Variant = x.page, x.partition+" "+string(httpcache.Select(names, x.selecting()))
	if x.ranged {
		want.visit.AcceptEncoding = ""
	}
	if e.copies.tried.Has(want.key(), x.now) {
		return
	}
	e.copies.tried.Remember(want.key(), x.now.Add(copyAgainAfter))
	select {
	case e.copies.wanted <- want:
	default:
	}
}

func (e *Edge) copyWanted() {
	for {
		select {
		case want := <-e.copies.wanted:
			request := &api.TransferRequest{Objects: []uint64{want.object}, MaxBytes: e.maxWhole(), Visit: want.visit}
			// A copy that fails costs only the next hop.
			_ = e.cluster.PullFor(want.holder, request, func(draft *store.Entry) {
				if e.keepCopy(draft) {
					e.copies.tried.Forget(want.key())
				}
			}, func(uint64) {})
		case <-e.life.Done():
			return
		}
	}
}

// recalled drops a pulled copy that its holder has replaced.
func (e *Edge) recalled(object uint64) {
	if e.pages.started.Load() {
		e.pages.front.Drop(object)
	}
}
