package edge

import (
	"errors"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

// audience identifies the requests whose responses are likely to be as cacheable as this one's. Users who are
// signed in thus never keep the anonymous from the cache.
func (q *request) audience() uint64 {
	kind := q.partition
	for _, name := range [...]string{"Authorization", "Cookie", "Range"} {
		if httpcache.Has(q.selecting(), name) {
			kind += name
		}
	}
	return q.id ^ placement.ID(kind)
}

// rememberUncacheable lasts longer for a document: all else in its page waits for it, and should not for a hop too.
// Either way, the first cacheable response ends it.
func (x *exchange) rememberUncacheable(now store.Time) {
	life := 10 * time.Second
	if x.navigation {
		life = 10 * time.Minute
	}
	x.edge.uncacheable.Remember(x.audience(), now.Add(life))
}

func (x *exchange) knownUncacheable() bool { return x.edge.uncacheable.Has(x.audience(), x.now) }

func (x *exchange) mayFill() bool { return x.method == http.MethodGet && x.speaksForOthers() }

// speaksForOthers is false if what the origin says to this request must not shape what is stored.
func (x *exchange) speaksForOthers() bool {
	for _, name := range [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		if httpcache.Has(x.fields, name) {
			return false
		}
	}
	return !x.demands.NoStore
}

func (x *exchange) flightKey() string {
	return x.name + " " + x.partition + " " + string(httpcache.Select(x.varyNames, x.selecting()))
}

// joinFlight sets x.flight, and reports whether the request leads it.
func (x *exchange) joinFlight() (leads bool, err error) {
	key := ""
	// A response that is never fresh must be confirmed for each request, so there is nothing to wait for.
	if !x.alone && !x.demands.Reload() && (x.entry == nil || lifetimeOf(x.entry) > 0) {
		key = x.flightKey()
	}
	x.flight, leads, err = x.edge.fills.Join(key, x.now, x.joinable)
	return leads, err
}

// joinable is false for a fetch that a purge has overtaken, or whose response has expired while arriving.
func (x *exchange) joinable(f *fill.Flight) bool {
	var tags store.Tags
	if result, known := f.Result(); known && result.Entry != nil {
		if tags = result.Entry.Tags; result.Entry.FreshUntil <= x.now {
			return false
		}
	}
	return !x.edge.store.PurgedSince(x.name, tags, f.Began)
}

// storedMeanwhile catches the race in which the previous flight landed between this request's lookup and its
// join. Without it, the origin would be asked twice.
func (x *exchange) storedMeanwhile() bool {
	e := x.edge
	entry := e.choose(&x.request, e.store.Variants(x.name, nil))
	if entry == nil || x.entry != nil && entry.FetchBegan == x.entry.FetchBegan ||
		e.stateOf(entry, store.Now()).Use(x.demands) != httpcache.Serve {
		return false
	}
	x.flight.Publish(fill.Result{})
	return true
}

// share makes a flight's response the request's own if the rules allow. If not, it notes why for the next round.
func (x *exchange) share(result fill.Result) bool {
	entry := result.Entry
	if entry == nil {
		// Those like the leader go to the origin together. The others may yet share among themselves.
		x.alone = result.Audience == x.audience()
		return false
	}
	if x.edge.store.PurgedSince(x.name, entry.Tags, x.flight.Began) {
		return false
	}
	if !x.matches(entry) {
		_, selector := splitVariant(entry.Variant)
		x.alone = selector.Names() == x.varyNames
		x.varyNames = selector.Names()
		return false
	}
	// It is judged as of the request's arrival: a slow origin must not make all who waited ask again.
	if x.alone = lifetimeOf(entry) == 0; x.alone || stateAt(entry, x.began).Use(x.demands) == httpcache.Validate {
		return false
	}
	x.entry, x.streaming, x.outcome, x.cache.Collapsed = entry, result.Streaming, outcomeCollapsed, true
	if p := &x.edge.pages.prefetches; p.claim(x.id) {
		p.used.Inc()
	}
	if result.Status == http.StatusNotModified {
		x.cache.ForwardStatus = result.Status
	}
	return true
}

// leaderFailed shares the origin's failure, since trying again in turn would only multiply the wait.
func (x *exchange) leaderFailed(err error) step {
	if errors.Is(err, fill.ErrAbandoned) {
		return lookup
	}
	x.cache.Collapsed = true
	return x.originFailed(err)
}

// revalidateBehind refreshes x.entry with no client waiting, unless that is under way.
func (x *exchange) revalidateBehind() {
	if x.demands.OnlyIfCached || x.demands.NoStore {
		return
	}
	r := x.r.Clone(x.edge.life)
	httpcache.DropConditions(r.Header)
	behind := &exchange{edge: x.edge, r: r, request: x.request, entry: x.entry, varyNames: x.varyNames}
	behind.method, behind.fields, behind.ranged = http.MethodGet, httpcache.Header(r.Header), false
	if !behind.mayFill() {
		return
	}
	if leads, _ := behind.joinUnattended(); leads {
		go behind.fetchUnattended()
	}
}
