// Package store holds an edge's cached responses in memory and on disk, within
// their limits, and applies purges to them. It knows nothing of HTTP: variants
// and header blocks are opaque.
//
// A name's ID picks its stripe, whose lock covers all that either tier knows of
// the name, and is never held while a device is waited for. Reads from memory
// take only one shard's read lock, and allocate nothing.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
)

// Config sets up a Store. Only Memory is required.
type Config struct {
	// Memory bounds entries, their bookkeeping, all buffers and all reservations, in bytes.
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
	// has matched. Its stripe is locked: it must not block or call the store.
	Refetch func(*Entry)
	// MemoryOnly, if set, is true of entries that stay off the disk. Their bodies
	// stay on the heap, so they can be read without a reference.
	MemoryOnly func(*Entry) bool
	// Devices make up the disk tier, if there are any.
	Devices []Device

	Log     *slog.Logger
	Metrics prometheus.Registerer

	stripes int       // for tests
	hook    disk.Hook // for tests
}

// Device is a folder of the disk tier, and the most that its files may take.
type Device struct {
	Dir   string
	Bytes int64
}

const (
	defaultMaxVariants = 32
	defaultPeerLag     = 10 * time.Minute
	minDeviceBytes     = 1 << 20

	// The top bits of an ID pick its shard, and fewer of them its stripe. A stripe has at least stripeMemory, or its
	// policy would see too little of the traffic.
	shardBits                = diskindex.ShardBits
	shardCount               = 1 << shardBits
	stripeMemory, maxStripes = 64 << 20, 64
)

// Store is safe for concurrent use.
type Store struct {
	Purges   Purges
	Holdings Holdings
	Spares   Spares

	cfg       Config
	opened    Time
	rules     rules
	watermark atomic.Int64
	budget    budget
	census    census
	disk      tier

	shards      [shardCount]shard
	stripes     []stripe
	stripeShift int

	sweeper    sweeper
	life       context.Context
	end        context.CancelFunc
	closeOnce  sync.Once
	background sync.WaitGroup
}

func (cfg *Config) validate() error {
	switch {
	case cfg.Memory <= 0:
		return fmt.Errorf("memory limit %d is not positive", cfg.Memory)
	case cfg.BodyBytes != 0 && cfg.Objects != 0:
		return errors.New("capacity can be counted in body bytes or in objects, not in both")
	case eviction.Offline(cfg.Eviction):
		return fmt.Errorf("eviction %q needs to know future requests, so only the simulator can run it", cfg.Eviction)
	}
	for _, d := range cfg.Devices {
		if d.Bytes < minDeviceBytes {
			return fmt.Errorf("a disk cache of %d bytes is too small: the least is 1 MiB", d.Bytes)
		}
	}
	return nil
}

func (cfg *Config) stripeBits() int {
	if cfg.Objects != 0 || cfg.BodyBytes != 0 { // One policy, as in the simulator.
		return 0
	}
	return bits.Len(uint(cmp.Or(cfg.stripes, int(min(max(cfg.Memory/stripeMemory, 1), maxStripes))))) - 1
}

// Open returns a store, which must be closed.
func Open(cfg Config) (*Store, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	cfg.MaxVariants = cmp.Or(cfg.MaxVariants, defaultMaxVariants)
	cfg.PeerLag = cmp.Or(cfg.PeerLag, defaultPeerLag)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	s := &Store{cfg: cfg, opened: Now(), stripes: make([]stripe, 1<<cfg.stripeBits()), stripeShift: 64 - cfg.stripeBits()}
	s.life, s.end = context.WithCancel(context.Background())
	s.budget.init(cfg.Memory, len(s.stripes))
	s.budget.tables.Add(s.rules.init(cfg.Memory) + s.census.init(cfg.Memory))
	s.budget.settle()
	s.sweeper.init(s)
	s.Purges.store, s.Holdings.store, s.Spares.store = s, s, s
	for i := range s.stripes {
		if err := s.stripes[i].open(s, i); err != nil {
			return nil, err
		}
	}
	if err := s.disk.open(s); err != nil {
		return nil, err
	}
	s.fit()
	s.background.Go(s.sweeper.keepSweeping)
	if cfg.Metrics != nil {
		if err := cfg.Metrics.Register(newCollector(s)); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

func shardOf(id uint64) int { return int(id >> (64 - shardBits)) }

func (s *Store) shard(id uint64) *shard   { return &s.shards[shardOf(id)] }
func (s *Store) stripe(id uint64) *stripe { return &s.stripes[id>>s.stripeShift] }

func (s *Store) stripeOfShard(shard int) *stripe { return s.stripe(uint64(shard) << (64 - shardBits)) }

// lock returns an ID's stripe, locked.
func (s *Store) lock(id uint64) *stripe {
	st := s.stripe(id)
	st.mu.Lock()
	return st
}

// eachStripe calls f with one stripe after another, locked.
func (s *Store) eachStripe(f func(*stripe)) {
	for i := range s.stripes {
		s.stripes[i].locked(func() { f(&s.stripes[i]) })
	}
}

// Flush returns once what has been stored is on disk, as far as the disk takes it. It is for tests, and waits for a
// stalled device.
func (s *Store) Flush() {
	s.eachStripe(func(st *stripe) { st.drainTouches(Now()) })
	for backlog := true; backlog; {
		s.disk.offerBacklog()
		s.disk.eachVolume((*volume).writeQueue)
		backlog = false
		s.eachStripe(func(st *stripe) { backlog = backlog || st.queue.backlog && s.disk.volumeFor(0, 0) != nil })
	}
	s.disk.eachVolume(func(v *volume) { v.syncer.sync() })
}

// Close writes out what is queued for the disk and releases its folders. Entries
// in memory stay readable, and so do those that are being read from disk.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.end()
		s.background.Wait()
		s.eachStripe(func(st *stripe) { st.drainTouches(Now()) })
		s.disk.eachVolume((*volume).close)
	})
	return nil
}

// Empty frees the memory of a closed store, for a process that lives on. No collector would.
func (s *Store) Empty() {
	s.Holdings.SetListener(nil)
	s.budget.bodies.SetCeiling(0)
	s.eachStripe(func(st *stripe) {
		for i := range st.shards {
			for _, e := range st.shards[i].snapshot(nil) {
				st.discard(e)
			}
			for _, v := range s.disk.volumes {
				v.tables[st.firstShard+i].Clear()
			}
		}
		st.demand.historyBuffer.Release()
		st.demand.history, st.demand.historyBuffer = nil, nil
		st.fit()
	})
}
