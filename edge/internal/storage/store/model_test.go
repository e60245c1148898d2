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
	"github.com/covey-cdn/covey/internal/worth"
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
	size := m.random.IntN(12_000)
	if m.cfg.Memory >= mib && m.random.IntN(8) == 0 {
		size += smallRecord
	}
	d := draft("", nthBody(len(m.fetches), size), m.tag(), m.tag())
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
	if f.spare = f.draft.Slice == 0 && m.random.IntN(3) == 0 && !m.s.Holdings.Has(nameID(f.draft.Name)); f.spare {
		_, err = m.s.Spares.Put(f.draft)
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
	e, want := m.s.read(k), m.latest[k]
	if e != nil && m.fetches[e.Flags].spare != e.Spare() {
		m.t.Fatalf("%v reads as spare: %v", k, e.Spare())
	}
	if m.ample && want != nil && want.standing != Purged && (e == nil || e.Flags != want.draft.Flags) {
		m.t.Fatalf("%v is missing or is not the latest", k)
	}
	if e == nil {
		return
	}
	m.s.hit(k.Name)
	m.s.Touch(e, uint64(m.random.IntN(3)))
	check := func(e *Entry) bool {
		f := m.fetches[e.Flags]
		var body bytes.Buffer
		must(m.t, m.s.WriteBody(&body, e, 0, e.Size()))
		if e.Name != k.Name || e.Key != f.draft.Key || !bytes.Equal(body.Bytes(), f.draft.Body) || f.standing == Purged || m.s.Standing(e) < f.standing {
			m.t.Fatalf("%v reads with standing %d, but is %v with standing %d", e.Key, m.s.Standing(e), f.draft.Key, f.standing)
		}
		return true
	}
	variants := m.s.LoadVariants(k.Name)
	defer variants.Release()
	slices.Values(append(Held{e}, variants...))(check)
	m.s.ByID(e.ID())(check)
}

func (m *model) remove() {
	k := m.key()
	if e := m.s.read(k); e != nil {
		m.s.Remove(e)
		delete(m.latest, k)
	}
}

func (m *model) promote() {
	id := nameID(m.key().Name)
	for _, e := range m.s.shard(id).snapshot(nil) {
		if e.id == id {
			m.fetches[e.Flags].spare = false
		}
	}
	m.s.Spares.Promote(id)
}

func (m *model) recall() {
	name := m.key().Name
	m.s.Spares.Remove(nameID(name))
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
	if m.cfg.Devices == nil {
		return
	}
	if m.ample {
		m.s.Close()
	} else {
		m.s.crash()
	}
	maps.DeleteFunc(m.latest, func(_ Key, f *fetch) bool { return f.spare })
	for _, f := range m.fetches {
		f.offered = true // A fetch ends with its process.
	}
	m.s = open(m.t, m.cfg)
	m.held = listen(m.s)
}

func (m *model) checkBooks() {
	s := m.s
	s.fit()
	for i := range s.stripes {
		s.stripes[i].mu.Lock()
		defer s.stripes[i].mu.Unlock()
	}
	var ids, rows, buffers int64
	for i := range s.stripes {
		st := &s.stripes[i]
		var want Stats
		var charged int64
		var histogram worth.Histogram
		for shard := st.firstShard; shard < st.firstShard+len(st.shards); shard++ {
			for _, e := range s.shards[shard].snapshot(nil) {
				want.Entries, want.Bytes, charged, buffers = want.Entries+1, want.Bytes+e.charge, charged+st.access(e, 0, 0).Size, buffers+e.buffer.Size()
				if e.Spare() {
					want.SpareEntries, want.SpareBytes = want.SpareEntries+1, want.SpareBytes+e.charge
				}
			}
			for _, v := range s.disk.volumes {
				for _, r := range v.tables[shard].All(shard) {
					rows++
					histogram.Add(st.demand.rank(*r), r.Class(), +1)
				}
			}
		}
		if want.Evictions = st.stats.Evictions; want != st.stats || charged != st.policy.Used() || histogram != st.demand.histogram {
			m.t.Fatalf("found %+v; the books say %+v, the policy %d", want, st.stats, st.policy.Used())
		}
		if st.counted > st.room() {
			m.t.Fatalf("over the memory limit: %+v", st.stats)
		}
		ids += int64(len(st.firstCopies()))
	}
	if indexed := sum(s.disk.volumes, func(v *volume) int64 { return v.rows.Load() }); rows != indexed || buffers != s.budget.stored.Load() {
		m.t.Fatalf("found %d rows and buffers of %d bytes; the books say %d and %d", rows, buffers, indexed, s.budget.stored.Load())
	}
	if len(m.held.faults) > 0 || int64(len(m.held.ids)) != ids {
		m.t.Fatalf("the listener knows %d IDs of %d; %v", len(m.held.ids), ids, m.held.faults)
	}
}

// revalidate is a 304: a new fetch, with the body of what is stored.
func (m *model) revalidate() {
	e := m.s.Load(m.key())
	if e == nil || e.Spare() {
		e.Release()
		return
	}
	defer e.Release()
	d, f := e.Draft(), &fetch{draft: m.fetches[e.Flags].draft.Draft(), offered: true}
	d.FetchBegan, d.Flags = tick(), uint32(len(m.fetches))
	f.draft.Meta, m.fetches = d.Meta, append(m.fetches, f)
	if _, err := m.s.Put(d, 0); err == nil {
		m.latest[d.Key] = f
	} else if m.ample {
		m.t.Fatalf("Put of a revalidated %v: %v", d.Key, err)
	}
}

func runModel(t *testing.T, seed uint64, cfg Config, steps int) {
	m := &model{t: t, random: rand.New(rand.NewPCG(seed, 0)), cfg: cfg, latest: map[Key]*fetch{}, ample: cfg.Memory >= 64*mib}
	m.s = open(t, cfg)
	m.held = listen(m.s)
	rare := []func(){m.purge, m.purge, m.purge, m.remove, m.promote, m.recall, m.reserve, m.restart, func() { m.s.sweepAll() }, m.checkpoint}
	for range steps {
		switch n := m.random.IntN(20); {
		case n < 6:
			m.finish()
		case n < 8:
			m.revalidate()
		case n < 16:
			m.read()
		case n < 18:
			m.s.write()
		default:
			rare[m.random.IntN(len(rare))]()
		}
		m.checkBooks()
	}
	m.s.Close()
	if m.s.Empty(); m.s.budget.bodies.Used() != 0 {
		t.Errorf("buffers of %d bytes were never released", m.s.budget.bodies.Used())
	}
}

func (m *model) checkpoint() { m.s.disk.eachVolume((*volume).checkpoint) }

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
			runModel(t, seed, Config{Memory: 64 * mib, Devices: disks(64*mib, t.TempDir())}, 400)
			runModel(t, seed, Config{Memory: 160 << 10, Devices: disks(mib, t.TempDir())}, 1000)
			runModel(t, seed, Config{Memory: 2 * mib, stripes: 4, Devices: disks(mib, t.TempDir(), t.TempDir())}, 1000)
		})
	}
}
