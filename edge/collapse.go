package edge

import (
	"errors"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// rememberUncacheable lasts longer for a document: all else in its page waits for it, and should not for a hop too.
// Either way, the first cacheable response ends it.
func (t *attempt) rememberUncacheable(now store.Time) {
	life := 10 * time.Second
	if t.Navigation {
		life = 10 * time.Minute
	}
	t.edge.uncacheable.Put(t.Audience(), now.Add(life))
}

func (t *attempt) knownUncacheable() bool { return t.marked(t.Audience()) }

// marked reports whether a key is in the edge's table of what is uncacheable, and has not expired.
func (t *attempt) marked(key uint64) bool {
	until, _ := t.edge.uncacheable.Get(key)
	return until > t.Now
}

func (t *attempt) flightKey() string {
	return t.Name + " " + t.Partition + " " + string(httpcache.Select(t.varyNames, t.Selecting()))
}

// joinable is false for a fetch that a purge has overtaken, or whose response has expired while arriving.
func (t *attempt) joinable(f *fill.Flight) bool {
	var tags store.Tags
	if result, known := f.Result(); known && result.Entry != nil {
		if tags = result.Entry.Tags; result.Entry.FreshUntil <= t.Now {
			return false
		}
	}
	return !t.edge.store.Purges.Since(t.Name, tags, f.Began)
}

// storedMeanwhile catches the race in which the previous flight landed between this request's lookup and its
// join. Without it, the origin would be asked twice.
func (t *attempt) storedMeanwhile() bool {
	e := t.edge
	variants := e.store.LoadVariants(t.Name)
	defer variants.Release()
	entry := t.Choose(e.store, variants)
	if entry == nil || t.entry != nil && entry.FetchBegan == t.entry.FetchBegan ||
		e.store.State(entry, store.Now()).Use(t.Demands) != httpcache.Serve {
		return false
	}
	t.flight.Publish(fill.Result{})
	return true
}

func (t *attempt) leaveFlight() {
	if t.flight != nil {
		t.held.Add(t.entry)
		t.flight.Leave()
		t.flight, t.streaming = nil, false
	}
}

// joinFlight sets t.flight, and reports whether the request leads it.
func (t *attempt) joinFlight() (leads bool, err error) {
	key := ""
	// A response that is never fresh must be confirmed for each request, so there is nothing to wait for.
	if !t.alone && !t.Demands.Reload() && (t.entry == nil || t.entry.Lifetime() > 0) {
		key = t.flightKey()
	}
	t.flight, leads, err = t.edge.fills.Join(key, t.Now, t.joinable)
	return leads, err
}

// share makes a flight's response the request's own if the rules allow. If not, it notes why for the next round.
func (t *attempt) share(result fill.Result) bool {
	entry := result.Entry
	if entry == nil {
		// Those like the leader go to the origin together. The others may yet share among themselves.
		t.alone = result.Audience == t.Audience()
		return false
	}
	if t.edge.store.Purges.Since(t.Name, entry.Tags, t.flight.Began) {
		return false
	}
	if !t.Matches(entry) {
		_, selector := store.SplitVariant(entry.Variant)
		t.alone = selector.Names() == t.varyNames
		t.varyNames = selector.Names()
		return false
	}
	// It is judged as of the request's arrival: a slow origin must not make all who waited ask again.
	if t.alone = entry.Lifetime() == 0; t.alone || entry.StateAt(t.Began).Use(t.Demands) == httpcache.Validate {
		return false
	}
	t.entry, t.streaming, t.Outcome, t.Cache.Collapsed = entry, result.Streaming, request.Collapsed, true
	if t.edge.pages.Pull.ClaimPrefetch(t.ID) {
		t.edge.pages.Pull.PrefetchUsed()
	}
	if result.Status == http.StatusNotModified {
		t.Cache.ForwardStatus = result.Status
	}
	return true
}

// leaderFailed shares the origin's failure, since trying again in turn would only multiply the wait.
func (x *exchange) leaderFailed(err error) step {
	if errors.Is(err, fill.ErrAbandoned) {
		return lookup
	}
	x.Cache.Collapsed = true
	return x.originFailed(err)
}
