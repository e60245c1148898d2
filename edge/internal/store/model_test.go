package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/eviction"
)

var modelSeeds = flag.Int("seeds", 3, "how many seeds to run the model with a disk")

// model runs random operations on a store and on a plain list of every fetch,
// in which a purge marks all that it matches at once.
type model struct {
	t       *testing.T
	random  *rand.Rand
	cfg     Config
	s       *Store
	held    *heldIDs
	fetches []*fetch
	latest  map[Key]*fetch // what a store with ample room must hold
	ample   bool
}

type fetch struct {
	draft    *Entry
	standing Standing
	offered  bool
}

func (m *model) key() Key {
	r := m.random
	return Key{Name: fmt.Sprintf("s%d.test/%d/%d", r.IntN(2), r.IntN(2), r.IntN(3)), Variant: fmt.Sprint(r.IntN(2)), Slice: uint32(r.IntN(2))}
}

func (m *model) tag() string { return fmt.Sprint("t", m.random.IntN(6)) }

func (m *model) begin() {
	d := draft("", nthBody(len(m.fetches), m.random.IntN(12_000)), m.tag(), m.tag())
	d.Key, d.Flags = m.key(), uint32(len(m.fetches))
	m.fetches = append(m.fetches, &fetch{draft: d})
}

func (m *model) finish() {
	m.begin()
	f := m.fetches[max(len(m.fetches)-1-m.random.IntN(3), 0)]
	if f.offered {
		return
	}
	f.offered = true
	_, err := m.s.Put(f.draft, uint64(m.random.IntN(3)))
	switch {
	case f.standing != Good && !errors.Is(err, ErrPurged):
		m.t.Fatalf("a purged fetch of %v was offered and got %v", f.draft.Key, err)
	case err == nil:
		m.latest[f.draft.Key] = f
	case m.ample && f.standing == Good && !errors.Is(err, ErrSuperseded):
		m.t.Fatalf("Put %v: %v", f.draft.Key, err)
	}
}

func (m *model) purge() {
	name, tag := m.key().Name, m.tag()
	p := []Purge{{Kind: Name, Value: name}, {Kind: Prefix, Value: name[:10]}, {Kind: Tag, Value: tag}}[m.random.IntN(3)]
	p.Soft = m.random.IntN(2) == 0
	purge(m.t, m.s, p)
	for _, f := range m.fetches {
		switch matches := strings.HasPrefix(f.draft.Name, p.Value) || slices.Contains(slices.Collect(f.draft.Tags.All()), p.Value); {
		case matches && p.Soft:
			f.standing = max(f.standing, SoftPurged)
		case matches:
			f.standing = Purged
		}
	}
}

func (m *model) read() {
	k := m.key()
	e, want := m.s.Load(k), m.latest[k]
	if m.ample && want != nil && want.standing != Purged && (e == nil || e.Flags != want.draft.Flags) {
		m.t.Fatalf("%v is missing or is not the latest", k)
	}
	if e == nil {
		return
	}
	m.s.Touch(e, uint64(m.random.IntN(3)))
	for _, e := range slices.AppendSeq(m.s.LoadVariants(k.Name, []*Entry{e}), m.s.ByID(e.ID())) {
		f := m.fetches[e.Flags]
		if e.Name != k.Name || e.Key != f.draft.Key || !bytes.Equal(e.Body, f.draft.Body) || f.standing == Purged || m.s.Standing(e) < f.standing {
			m.t.Fatalf("%v reads with standing %d, but is %v with standing %d", e.Key, m.s.Standing(e), f.draft.Key, f.standing)
		}
	}
}

func (m *model) remove() {
	k := m.key()
	if e := m.s.Load(k); e != nil {
		m.s.Remove(e)
		delete(m.latest, k)
	}
}

func (m *model) reserve() {
	if n := m.random.Int64N(40_000); m.s.Reserve(n) {
		m.checkBooks()
		m.s.Release(n)
	}
}

func (m *model) restart() {
	if m.cfg.Dir == "" {
		return
	}
	if m.ample {
		m.s.Close()
	} else {
		m.s.crash()
	}
	m.s = open(m.t, m.cfg)
	m.held = listen(m.s)
}

func (m *model) checkBooks() {
	s := m.s
	s.mu.Lock()
	defer s.mu.Unlock()
	var entries, size, charged, slots int64
	ids := map[uint64]bool{}
	for i := range s.shards {
		for _, e := range s.shards[i].snapshot(nil) {
			entries, size, charged, ids[e.id] = entries+1, size+e.charge(), charged+s.access(e, 0, 0).Size, true
		}
		for id := range s.shards[i].slots.all {
			slots, ids[id] = slots+1, true
		}
	}
	if entries != s.stats.Entries || size != s.stats.Bytes || slots != s.stats.DiskEntries || charged != s.policy.Used() {
		m.t.Fatalf("found %d entries of %d bytes and %d slots; the books say %+v, the policy %d", entries, size, slots, s.stats, s.policy.Used())
	}
	if size+s.stats.Reserved+s.tables() > m.cfg.Memory {
		m.t.Fatalf("over the memory limit: %+v", s.stats)
	}
	if len(m.held.faults) > 0 || len(m.held.ids) != len(ids) {
		m.t.Fatalf("the listener knows %d IDs of %d; %v", len(m.held.ids), len(ids), m.held.faults)
	}
}

func runModel(t *testing.T, seed uint64, cfg Config, steps int) {
	m := &model{t: t, random: rand.New(rand.NewPCG(seed, 0)), cfg: cfg, latest: map[Key]*fetch{}, ample: cfg.Memory >= 64*mib}
	m.s = open(t, cfg)
	m.held = listen(m.s)
	rare := []func(){m.purge, m.purge, m.purge, m.remove, m.reserve, m.restart, func() { m.s.sweepIfOpen() }}
	for range steps {
		switch n := m.random.IntN(20); {
		case n < 8:
			m.finish()
		case n < 16:
			m.read()
		case n < 18:
			m.s.usingDisk(m.s.writeAll)
		default:
			rare[m.random.IntN(len(rare))]()
		}
		m.checkBooks()
	}
}

func TestStoreAgreesWithModel(t *testing.T) {
	for seed, policy := range eviction.Names() {
		if !eviction.Offline(policy) {
			t.Run(policy, func(t *testing.T) {
				runModel(t, uint64(seed), Config{Memory: 128 << 10, Eviction: policy, Objects: int64(seed % 2 * 20)}, 400)
			})
		}
	}
	for seed := range uint64(*modelSeeds) {
		t.Run(fmt.Sprint("disk, seed ", seed), func(t *testing.T) {
			runModel(t, seed, Config{Memory: 64 * mib, Dir: t.TempDir()}, 400)
			runModel(t, seed, Config{Memory: 160 << 10, Dir: t.TempDir(), DiskBytes: mib}, 1000)
		})
	}
}
