// Package store holds an edge's cached responses in memory and on disk, within
// their limits, and applies purges to them. It knows nothing of HTTP: variants
// and header blocks are opaque. Reads from memory take one shard's read lock and
// allocate nothing; writes share one lock with the eviction policy.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/wait"
)

// Config sets up a Store. Only Memory is required.
type Config struct {
	// Memory bounds entries, their bookkeeping and all reservations, in bytes.
	Memory int64
	// BodyBytes or Objects, if set, is a capacity counted as the simulator
	// counts it. Memory still applies.
	BodyBytes, Objects int64
	// Eviction names the policy; the store sets the options' Capacity.
	Eviction        string
	EvictionOptions eviction.Options
	// MaxVariants bounds the responses of one name; the oldest makes way.
	MaxVariants int
	// PeerLag is the longest that a peer can be behind on purges and still hand
	// out copies.
	PeerLag time.Duration
	// Refetch, if set, is given each response in memory that a purge with Refresh
	// has matched. The store is locked: it must not block or call the store.
	Refetch func(*Entry)
	// Dir, if set, is the folder of a disk tier of DiskBytes.
	Dir       string
	DiskBytes int64

	Log     *slog.Logger
	Metrics prometheus.Registerer
}

const (
	defaultMaxVariants = 32
	defaultPeerLag     = 10 * time.Minute
)

// Listener learns when an edge begins and ceases to hold a first copy of a name.
// It is called with the store locked: it must not block or call the store.
type Listener interface {
	Inserted(id uint64, size int64)
	Evicted(id uint64)
	// Outdated is called for a lent entry that was replaced or removed while fresh.
	Outdated(id uint64)
}

type noListener struct{}

func (noListener) Inserted(uint64, int64) {}
func (noListener) Evicted(uint64)         {}
func (noListener) Outdated(uint64)        {}

// Store is safe for concurrent use.
type Store struct {
	cfg       Config
	shards    [shardCount]shard
	touches   [stripeCount]stripe
	rules     rules
	names     nameTimes
	watermark atomic.Int64
	opened    Time

	disk        *tier // nil if there is none
	diskErrors  atomic.Int64
	lastWarning atomic.Int64

	mu        sync.Mutex
	policy    eviction.Policy
	secondary map[uint64]*Entry   // by policy key, the entries whose key is not their ID
	writes    map[uint64][]*Write // by ID
	spellings spellings
	victims   []uint64
	drained   [stripeSize]touch
	listener  Listener
	capacity  int64 // as the policy was last told
	// The most entries and slots since their tables were built.
	peakEntries, peakSlots int64

	stats  Stats
	cursor []byte
	edgeID string

	sweeping   sync.Mutex
	sweepDue   chan struct{}
	life       context.Context
	end        context.CancelFunc
	closeOnce  sync.Once
	background sync.WaitGroup
}

// Open returns a store, which must be closed.
func Open(cfg Config) (*Store, error) {
	if cfg.Memory <= 0 {
		return nil, fmt.Errorf("memory limit %d is not positive", cfg.Memory)
	}
	if cfg.BodyBytes != 0 && cfg.Objects != 0 {
		return nil, errors.New("capacity can be counted in body bytes or in objects, not in both")
	}
	if cfg.Dir != "" && cfg.DiskBytes < minDiskBytes {
		return nil, fmt.Errorf("a disk cache of %d bytes is too small: the least is 1 MiB", cfg.DiskBytes)
	}
	cfg.MaxVariants = cmp.Or(cfg.MaxVariants, defaultMaxVariants)
	cfg.PeerLag = cmp.Or(cfg.PeerLag, defaultPeerLag)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	s := &Store{
		cfg:       cfg,
		names:     make(nameTimes, min(max(cfg.Memory>>12, 1<<10), 1<<20)),
		opened:    Now(),
		secondary: map[uint64]*Entry{},
		writes:    map[uint64][]*Write{},
		listener:  noListener{},
		sweepDue:  make(chan struct{}, 1),
	}
	s.life, s.end = context.WithCancel(context.Background())
	for i := range s.shards {
		s.shards[i].heads, s.shards[i].slices = map[uint64]*Entry{}, map[uint64]map[uint64]*Entry{}
	}
	s.rules.setBytes = int(min(max(cfg.Memory>>9, 1<<10), 1<<20))
	s.stats.Tables = int64(8*len(s.names) + 3*s.rules.setBytes)
	if err := s.openPolicy(); err != nil {
		return nil, err
	}
	if cfg.Dir != "" {
		if err := s.openDisk(); err != nil {
			return nil, err
		}
	}
	s.background.Go(s.sweeper)
	if cfg.Metrics != nil {
		if err := cfg.Metrics.Register(newCollector(s)); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// Close writes out what is queued for the disk and releases its folder. Entries
// in memory stay readable.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.end()
		s.background.Wait()
		if s.disk != nil {
			s.closeDisk()
		}
	})
	return nil
}

func signal(due chan struct{}) {
	select {
	case due <- struct{}{}:
	default:
	}
}

// await reports false if the store closes before the signal comes.
func (s *Store) await(due chan struct{}) bool {
	select {
	case <-s.life.Done():
		return false
	case <-due:
		return true
	}
}

// rest reports false if the store closes first.
func (s *Store) rest(d time.Duration) bool { return wait.For(s.life, d) == nil }

// SetListener replaces the listener. What is held already is in Inventory.
func (s *Store) SetListener(l Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listener = l
}
