// Package fill lets many requests share one origin fetch. The first request for a key leads a flight; the
// others wait for its result and then read the body while it is still arriving, each at its own pace.
//
// A flight belongs to no request: the leader may leave like any other reader.
package fill

import (
	"context"
	"errors"
	"hash/maphash"
	"io"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

var (
	// ErrTooMany refuses a flight beyond the table's limit.
	ErrTooMany = errors.New("too many origin fetches under way (max_fills)")
	// ErrAbandoned is the result of a flight whose leader left without giving one, as by a panic.
	ErrAbandoned = errors.New("the fetch was abandoned")
)

// Result is what the leader learned from the origin's headers.
type Result struct {
	// Entry is the response, if it may be shared. If Streaming is set, its body is read from the flight.
	// Either way, that stays until the last reader has left.
	Entry     *store.Entry
	Streaming bool
	// Status is the origin's, and Err why there was none.
	Status int
	Err    error
	// Audience is the leader's own mark, by which a waiter can tell whether it would have fared alike.
	Audience uint64
}

// Table holds the flights under way.
type Table struct {
	memory  Memory
	limit   int64
	waiters prometheus.Gauge
	active  atomic.Int64
	seed    maphash.Seed
	shards  [64]shard
}

type shard struct {
	mu      sync.Mutex
	flights map[string]*Flight
}

// Memory is where flights take their buffers.
type Memory interface {
	// Alloc returns nil if there is no room.
	Alloc(n int64) *arena.Buffer
}

// NewTable returns a table for at most limit flights at once.
func NewTable(memory Memory, limit int, metrics prometheus.Registerer) *Table {
	t := &Table{memory: memory, limit: int64(limit), seed: maphash.MakeSeed()}
	for i := range t.shards {
		t.shards[i].flights = map[string]*Flight{}
	}
	promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "covey_fills_active", Help: "Origin fetches for the store that are under way.",
	}, func() float64 { return float64(t.active.Load()) })
	t.waiters = promauto.With(metrics).NewGauge(prometheus.GaugeOpts{
		Name: "covey_fill_waiters", Help: "Requests waiting for the headers of another request's origin fetch.",
	})
	return t
}

// Flight is one origin fetch and those who wait for it.
type Flight struct {
	// Began is no later than the moment at which the origin was asked.
	Began store.Time
	// Credentials is the leader's digest of who it is to the origin.
	Credentials atomic.Uint64

	table     *Table
	shard     *shard
	key       string
	ended     bool // guarded by the shard's lock
	published chan struct{}
	result    Result

	mu     sync.Mutex
	users  int           // readers, and the pump
	buffer *arena.Buffer // that body is in
	body   []byte
	err    error         // how the body ended: io.EOF if whole
	grown  chan struct{} // closed when body or err changes; nil if nobody waits
	whole  *store.Entry
	shared *store.Entry // the result's, retained until the last reader leaves
	rest   io.ReadCloser
}

// Join returns the flight for key, and whether the caller leads it. A flight that joinable rejects is left to
// those it has, and replaced. An empty key starts a flight that nobody can join.
//
// A leader must call Publish or Stream. Everyone must call Leave.
func (t *Table) Join(key string, now store.Time, joinable func(*Flight) bool) (f *Flight, leads bool, err error) {
	s := &t.shards[maphash.String(t.seed, key)%uint64(len(t.shards))]
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.flights[key]; f != nil && joinable(f) {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.users++
		return f, false, nil
	}
	if t.active.Add(1) > t.limit {
		t.active.Add(-1)
		return nil, false, ErrTooMany
	}
	f = &Flight{Began: now, table: t, shard: s, key: key, published: make(chan struct{}), users: 1}
	if key != "" {
		s.flights[key] = f
	}
	return f, true, nil
}

// end closes the flight to newcomers.
func (f *Flight) end() {
	s := f.shard
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.ended {
		return
	}
	f.ended = true
	f.table.active.Add(-1)
	if s.flights[f.key] == f {
		delete(s.flights, f.key)
	}
}

// Publish ends a flight that has no body to stream, and releases its waiters. It does nothing if the flight
// has a result, so a leader can defer it against a panic.
func (f *Flight) Publish(result Result) {
	if _, done := f.Result(); !done {
		if f.end(); result.Entry != nil && result.Entry.Retain() {
			f.shared = result.Entry
		}
		f.result = result
		close(f.published)
	}
}

// Followers counts those who have joined a leader that has no result yet.
func (f *Flight) Followers() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.users - 1
}

// Result returns the flight's result, if it has one yet.
func (f *Flight) Result() (Result, bool) {
	select {
	case <-f.published:
		return f.result, true
	default:
		return Result{}, false
	}
}

// Wait blocks until the flight has a result. It fails only when ctx ends.
func (f *Flight) Wait(ctx context.Context) (Result, error) {
	f.table.waiters.Inc()
	defer f.table.waiters.Dec()
	select {
	case <-f.published:
		return f.result, nil
	case <-ctx.Done():
		return Result{}, context.Cause(ctx)
	}
}

// Leave says that the caller has finished with the flight. The last to leave frees what it holds.
func (f *Flight) Leave() {
	f.mu.Lock()
	f.users--
	last := f.users == 0
	f.mu.Unlock()
	if !last {
		return
	}
	f.buffer.Release()
	f.shared.Release()
	if rest := f.takeRest(); rest != nil {
		rest.Close()
	}
}
