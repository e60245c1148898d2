package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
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
	spare    bool // so it must never be read from the disk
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
	var err error
	if f.spare = f.draft.Slice == 0 && m.random.IntN(3) == 0 && !m.s.Holds(nameID(f.draft.Name)); f.spare {
		_, err = m.s.PutSpare(f.draft)
	} else {
		_, err = m.s.Put(f.draft, uint64(m.random.IntN(3)))
	}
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
	if e != nil && m.fetches[e.Flags].spare != e.Spare() {
		m.t.Fatalf("%v reads as spare: %v", k, e.Spare())
	}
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

func (m *model) promote() {
	id := nameID(m.key().Name)
	for _, e := range m.s.mem.shard(id).snapshot(nil) {
		if e.id == id {
			m.fetches[e.Flags].spare = false
		}
	}
	m.s.Promote(id)
}

func (m *model) recall() {
	name := m.key().Name
	m.s.RemoveSpares(nameID(name))
	maps.DeleteFunc(m.latest, func(k Key, f *fetch) bool { return f.spare && k.Name == name })
	if slices.ContainsFunc(m.s.Variants(name, nil), (*Entry).Spare) {
		m.t.Fatalf("a spare copy of %s outlived its recall", name)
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
	maps.DeleteFunc(m.latest, func(_ Key, f *fetch) bool { return f.spare })
	m.s = open(m.t, m.cfg)
	m.held = listen(m.s)
}

func (m *model) checkBooks() {
	s := m.s
	s.mu.Lock()
	defer s.mu.Unlock()
	var entries, size, charged, slots, spares, spareSize int64
	ids := map[uint64]bool{}
	for i := range s.mem.shards {
		for _, e := range s.mem.shards[i].snapshot(nil) {
			entries, size, charged = entries+1, size+e.charge(), charged+s.mem.access(e, 0, 0).Size
			if e.Spare() {
				spares, spareSize = spares+1, spareSize+e.charge()
			} else {
				ids[e.id] = true
			}
		}
		for id := range s.mem.shards[i].slots.all {
			slots, ids[id] = slots+1, true
		}
	}
	if entries != s.mem.stats.Entries || size != s.mem.stats.Bytes || slots != s.mem.stats.DiskEntries || charged != s.mem.policy.Used() {
		m.t.Fatalf("found %d entries of %d bytes and %d slots; the books say %+v, the policy %d", entries, size, slots, s.mem.stats, s.mem.policy.Used())
	}
	if spares != s.mem.stats.SpareEntries || spareSize != s.mem.stats.SpareBytes {
		m.t.Fatalf("found %d spare copies of %d bytes; the books say %+v", spares, spareSize, s.mem.stats)
	}
	if size+s.mem.stats.Reserved+s.mem.tables() > m.cfg.Memory {
		m.t.Fatalf("over the memory limit: %+v", s.mem.stats)
	}
	if len(m.held.faults) > 0 || len(m.held.ids) != len(ids) {
		m.t.Fatalf("the listener knows %d IDs of %d; %v", len(m.held.ids), len(ids), m.held.faults)
	}
}

func runModel(t *testing.T, seed uint64, cfg Config, steps int) {
	m := &model{t: t, random: rand.New(rand.NewPCG(seed, 0)), cfg: cfg, latest: map[Key]*fetch{}, ample: cfg.Memory >= 64*mib}
	m.s = open(t, cfg)
	m.held = listen(m.s)
	rare := []func(){m.purge, m.purge, m.purge, m.remove, m.promote, m.recall, m.reserve, m.restart, func() { m.s.sweepIfOpen() }}
	for range steps {
		switch n := m.random.IntN(20); {
		case n < 8:
			m.finish()
		case n < 16:
			m.read()
		case n < 18:
			m.s.disk.ifOpen(m.s.disk.writeAll)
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
