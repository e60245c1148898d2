// Package spare keeps spare copies of what other edges hold. Each request that a peer's copy answers is counted,
// and the eviction policy says when a copy here is worth its room. Page pull brings those of a page; any other is
// fetched behind its hop.
package spare

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	copiers = 2
	// copyAgainAfter keeps an object that cannot be copied, or kept, from being transferred for each request.
	copyAgainAfter = 5 * time.Second
	headRoom       = 64 << 10
)

// Copies makes the spare copies of one edge.
type Copies struct {
	store   *store.Store
	cluster *cluster.Node
	maxSize int64

	wanted chan wantedCopy
	tried  lossy.Table[store.Time]

	made, hits prometheus.Counter
}

type wantedCopy struct {
	holder string
	object uint64
	size   int64
	visit  *api.Visit
}

func (w wantedCopy) key() uint64 { return w.object ^ placement.ID(w.visit.Variant) }

// Start begins to copy objects of up to maxSize bytes, until life ends.
func Start(life context.Context, s *store.Store, node *cluster.Node, maxSize int64, metrics prometheus.Registerer) *Copies {
	c, factory := &Copies{store: s, cluster: node, maxSize: maxSize, wanted: make(chan wantedCopy, 256), tried: lossy.New[store.Time](1 << 14)}, promauto.With(metrics)
	c.made = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_spare_copies_total", Help: "Spare copies that this edge has made of what others hold.",
	})
	c.hits = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_spare_hits_total", Help: "Requests that a spare copy has saved their hop.",
	})
	for range copiers {
		go c.copyWanted(life)
	}
	return c
}

// Wants reports whether a copy of an object would be worth its room.
func (c *Copies) Wants(object uint64, size int64) bool {
	return size <= c.maxSize && c.cluster.Link.AllowsSpares() && c.store.Spares.Wants(object, size)
}

// Keep stores a peer's entry if it is worth that, and no purge has overtaken it.
func (c *Copies) Keep(draft *store.Entry) bool {
	if !c.Wants(placement.ID(draft.Name), int64(len(draft.Body))) {
		return false
	}
	_, err := c.store.Spares.Put(draft)
	if err == nil {
		c.made.Inc()
	}
	return err == nil
}

// Hit reports whether a stored entry that answers a request does so as a spare copy. A peer's request makes this
// edge its holder.
func (c *Copies) Hit(q *request.Request, r *request.Result, entry *store.Entry) bool {
	if entry.Spare() && q.Hopped() {
		c.store.Spares.Promote(entry.ID())
	}
	if !entry.Spare() {
		return false
	}
	r.Cache.Detail = "spare"
	c.hits.Inc()
	return true
}

// Consider counts a request that the holder has answered, and has its response copied if that pays.
func (c *Copies) Consider(q *request.Request, holder string, resp *http.Response) {
	fields, statuses := httpcache.Header(resp.Header), resp.Header["Cache-Status"]
	holders := statuses[len(statuses)-1]
	holders = holders[strings.LastIndexByte(holders, ',')+1:]
	hit := strings.Contains(holders, "; hit")
	if !hit && !strings.Contains(holders, "; stored") {
		return
	}
	defer c.store.Spares.Passed(q.ID)
	size := resp.ContentLength
	if _, total, ranged := httpcache.ParseContentRange(httpcache.Value(fields, "Content-Range")); ranged {
		size = total
	} else if size <= 0 {
		size = store.GuessedSize
	}
	if !hit || !c.Wants(q.ID, size) {
		return
	}
	names, _ := httpcache.VaryNames(fields)
	want := wantedCopy{holder: holder, object: q.ID, size: size, visit: q.Visit()}
	want.visit.Page, want.visit.Variant = q.Page, q.Partition+" "+string(httpcache.Select(names, q.Selecting()))
	if q.Ranged {
		want.visit.AcceptEncoding = ""
	}
	if until, _ := c.tried.Get(want.key()); until > q.Now {
		return
	}
	c.tried.Put(want.key(), q.Now.Add(copyAgainAfter))
	wait.Offer(c.wanted, want)
}

func (c *Copies) copyWanted(life context.Context) {
	for want := range wait.Items(life, c.wanted) {
		// The size may be a guess, as after a 304. Room is made for no more than was judged worth it.
		transfer := &api.TransferRequest{Objects: []uint64{want.object}, MaxBytes: want.size + headRoom, Visit: want.visit}
		// A copy that fails costs only the next hop.
		_ = c.cluster.Transfers.PullFor(want.holder, transfer, func(draft *store.Entry) {
			if c.Keep(draft) {
				c.tried.Delete(want.key())
			}
		}, func(uint64) {})
	}
}
