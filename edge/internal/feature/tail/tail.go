// Package tail shows an edge's requests to operators as they end. A request never waits for a watcher: what is beyond
// a watcher's rate, or finds its queue full, is only counted.
package tail

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	maxWatchers = 16
	maxRate     = 1000
	// maxQueued bounds the lines that wait for one watcher, in bytes.
	maxQueued      = 512 << 10
	beatsPerSecond = int64(time.Second / wait.Beat)
)

// Format appends a request's line.
type Format func(dst []byte, q *request.Request, r *request.Result, took time.Duration) []byte

// Service has the watchers of one edge.
type Service struct {
	api.UnimplementedTailServiceServer
	store  *store.Store
	format Format

	// watchers is nil while there are none. A change replaces the list, under mu.
	watchers atomic.Pointer[[]*watcher]
	mu       sync.Mutex
}

// New returns a service whose queues count against a store's memory.
func New(s *store.Store, format Format) *Service { return &Service{store: s, format: format} }

// Watched reports whether there is any point in calling Show.
func (s *Service) Watched() bool { return s.watchers.Load() != nil }

// Show offers a finished request to the watchers.
func (s *Service) Show(q *request.Request, r *request.Result, took time.Duration) {
	var line []byte
	for _, w := range s.watching() {
		if w.filter.matches(q, r, took) && w.samples() {
			if line == nil {
				line = s.format(make([]byte, 0, 512), q, r, took)
			}
			w.queue(line)
		}
	}
}

func (s *Service) watching() []*watcher {
	if all := s.watchers.Load(); all != nil {
		return *all
	}
	return nil
}

func (s *Service) add(w *watcher) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.watching()) == maxWatchers {
		return false
	}
	s.watchers.Store(new(append(slices.Clone(s.watching()), w)))
	return true
}

func (s *Service) remove(w *watcher) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if rest := slices.DeleteFunc(slices.Clone(s.watching()), func(other *watcher) bool { return other == w }); len(rest) > 0 {
		s.watchers.Store(&rest)
	} else {
		s.watchers.Store(nil)
	}
}

// Tail sends requests until the caller leaves.
func (s *Service) Tail(in *api.TailRequest, stream api.TailService_TailServer) error {
	f, err := newFilter(in)
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	w := newWatcher(f, int64(min(max(in.Rate, 1), maxRate)))
	if !s.add(w) {
		return status.Errorf(codes.Unavailable, "it has %d watchers already, which is the limit", maxWatchers)
	}
	defer s.remove(w)
	// One queue is sent while the next fills. An operator must be able to watch an edge that is out of memory, too.
	if s.store.Reserve(2 * maxQueued) {
		defer s.store.Release(2 * maxQueued)
	}
	if err := stream.Send(new(api.TailResponse)); err != nil {
		return err
	}
	for range wait.Ticks(stream.Context(), wait.Beat) {
		if err := stream.Send(w.take()); err != nil {
			return err
		}
	}
	return nil
}

// A watcher may send a second's worth of requests at once. Beyond that it takes each with the same chance, so that its
// sample is not just the first requests of each beat.
type watcher struct {
	filter *filter
	rate   int64
	// allowance is how many more it may take, and chance the odds of taking one, out of 2^32.
	allowance atomic.Int64
	chance    atomic.Uint32
	// skipped is spread over cache lines, since under a flood every request adds to it.
	skipped [32]struct {
		atomic.Uint64
		_ [56]byte
	}

	mu     sync.Mutex
	lines  []byte
	queued int64

	// beats and granted belong to take.
	beats, granted int64
}

func newWatcher(f *filter, rate int64) *watcher {
	w := &watcher{filter: f, rate: rate}
	w.allowance.Store(rate)
	w.chance.Store(math.MaxUint32)
	return w
}

func (w *watcher) samples() bool {
	if rand.Uint32() <= w.chance.Load() && w.allowance.Load() > 0 && w.allowance.Add(-1) >= 0 {
		return true
	}
	w.skip()
	return false
}

func (w *watcher) skip() { w.skipped[rand.N(len(w.skipped))].Add(1) }

func (w *watcher) queue(line []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.lines)+len(line) > maxQueued {
		w.skip()
		return
	}
	w.lines, w.queued = append(w.lines, line...), w.queued+1
}

// take ends a beat. It returns what has gathered, and sets the next beat's allowance and odds.
func (w *watcher) take() *api.TailResponse {
	out := new(api.TailResponse)
	w.mu.Lock()
	matched := w.queued
	out.Lines, w.lines, w.queued = w.lines, nil, 0
	w.mu.Unlock()
	for i := range w.skipped {
		out.Skipped += w.skipped[i].Swap(0)
	}
	matched += int64(out.Skipped)

	w.beats++
	due := w.beats*w.rate/beatsPerSecond - w.granted
	w.granted += due
	allowance := min(max(w.allowance.Load(), 0)+due, w.rate)
	w.allowance.Store(allowance)
	w.chance.Store(uint32(math.MaxUint32 * min(float64(max(allowance, 1))/float64(max(matched, 1)), 1)))
	return out
}
