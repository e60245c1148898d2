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
	"github.com/covey-cdn/covey/edge/internal/disk"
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
	// MemoryOnly, if set, keeps the entries that it is true of off the disk.
	MemoryOnly func(*Entry) bool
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

// Store joins three parts. The rules and the memory know nothing of each other or of the disk, which uses both.
// It is safe for concurrent use.
type Store struct {
	cfg       Config
	rules     rules
	watermark atomic.Int64
	disk      *tier // nil if there is none
	faults    faults

	mem    memory
	mu     sync.Mutex
	writes map[uint64][]*Write // by ID
	notes  notes

	sweeping   sync.Mutex
	sweepDue   chan struct{}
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
	s := &Store{cfg: cfg, writes: map[uint64][]*Write{}, sweepDue: make(chan struct{}, 1)}
	s.faults.log = cfg.Log.With("dir", cfg.Dir)
	if err := s.mem.open(&s.cfg, s.rules.init(cfg.Memory)); err != nil {
		return nil, err
	}
	if err := s.openDisk(); err != nil {
		return nil, err
	}
	life, end := context.WithCancel(context.Background())
	s.end = end
	s.background.Go(func() { s.sweeper(life) })
	if s.disk != nil {
		s.background.Go(func() { s.disk.writer(life) })
		s.background.Go(func() { s.disk.syncer(life) })
	}
	if cfg.Metrics != nil {
		if err := cfg.Metrics.Register(newCollector(s)); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// openDisk leaves the store without a disk that is full or failing.
func (s *Store) openDisk() error {
	if s.cfg.Dir == "" {
		return nil
	}
	log, err := disk.Open(s.cfg.Dir, s.cfg.DiskBytes)
	if disk.IsFault(err) {
		s.faults.warn("the disk cache cannot be opened; entries are kept in memory only", err)
		return nil
	} else if err != nil {
		return err
	}
	s.disk = &tier{mu: &s.mu, cfg: &s.cfg, mem: &s.mem, rules: &s.rules, notes: &s.notes, faults: &s.faults}
	if s.disk.open(log); s.rules.gen.Load() > 0 {
		wait.Signal(s.sweepDue)
	}
	return nil
}

// Flush returns once what has been stored is on disk, as far as the disk takes it.
func (s *Store) Flush() {
	s.disk.ifOpen(func() {
		s.disk.writeAll()
		s.disk.checkpoint()
	})
}

// Close writes out what is queued for the disk and releases its folder. Entries
// in memory stay readable.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.end()
		s.background.Wait()
		if s.Flush(); s.disk != nil {
			s.disk.close()
		}
	})
	return nil
}

// SetListener replaces the listener. What is held already is in Inventory.
func (s *Store) SetListener(l Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mem.listener = l
}
