package store

import (
	"bytes"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"
)

const mib = 1 << 20

func open(t testing.TB, cfg Config) *Store {
	t.Helper()
	if cfg.Memory == 0 {
		cfg.Memory = 64 * mib
	}
	s, err := Open(cfg)
	if err != nil {
		t.Fatalf("Open: %v", err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func disks(bytes int64, dirs ...string) (devices []Device) {
	for _, dir := range dirs {
		devices = append(devices, Device{dir, bytes})
	}
	return devices
}

// crash stops the store as kill -9 would: nothing more is written.
func (s *Store) crash() {
	s.closeOnce.Do(func() {
		s.end()
		s.background.Wait()
		s.disk.eachVolume(func(v *volume) {
			v.workers.Wait()
			v.shut()
		})
	})
}

// write empties the queues, and syncs nothing.
func (s *Store) write() { s.disk.eachVolume((*volume).writeQueue) }

func (s *Store) sweepAll() {
	s.sweeper.sweepMemory()
	s.disk.eachVolume((*volume).sweep)
}

// read is Load with the body on the heap, so that there is nothing to release.
func (s *Store) read(k Key) *Entry {
	e := s.Load(k)
	if e == nil {
		return nil
	}
	defer e.Release()
	if e.buffer == nil && !e.Streamed() {
		return e
	}
	var body bytes.Buffer
	if s.WriteBody(&body, e, 0, e.Size()) != nil {
		return nil
	}
	copied := e.Draft()
	copied.SetBody(body.Bytes())
	copied.id, copied.charge = e.id, e.charge
	copied.checked.Store(e.checked.Load())
	copied.state.Store(e.state.Load())
	return copied
}

// hit is a request that is answered from the store, or not.
func (s *Store) hit(name string) bool {
	e := s.Load(Key{Name: name})
	if e != nil {
		s.Touch(e, 0)
		e.Release()
	}
	return e != nil
}

// tick returns a time later than any read before, and earlier than any read after.
func tick() Time {
	next := func(t Time) Time {
		for spins := 0; ; spins++ {
			if now := Now(); now > t {
				return now
			} else if spins > 1000 {
				time.Sleep(time.Nanosecond) // The clock of synctest moves no other way.
			}
		}
	}
	t := next(Now())
	next(t)
	return t
}

func draft(name, body string, tags ...string) *Entry {
	now := tick()
	return &Entry{
		Key: Key{Name: name}, Tags: MakeTags(tags...),
		Meta: Meta{Status: 200, Birth: now, FreshUntil: now.Add(time.Hour), FetchBegan: now, TotalSize: int64(len(body))},
		Head: []byte("Content-Type:text/plain\n"), Body: []byte(body),
	}
}

func put(t testing.TB, s *Store, d *Entry) *Entry {
	t.Helper()
	e, err := s.Put(d, 0)
	if err != nil {
		t.Fatalf("Put %v: %v", d.Key, err)
	}
	return e
}

func purge(t testing.TB, s *Store, purges ...Purge) {
	t.Helper()
	if err := s.Purges.Apply(purges...); err != nil {
		t.Fatalf("Purge: %v", err)
	}
}

func nthName(i int) string { return fmt.Sprintf("site.test/objects/%07d", i) }

func nthBody(i, size int) string { return strings.Repeat(fmt.Sprintf("%07d ", i), size/8) }

func fill(t testing.TB, s *Store, from, to, size int, tags ...string) {
	t.Helper()
	for i := from; i < to; i++ {
		put(t, s, draft(nthName(i), nthBody(i, size), tags...))
	}
}

// survivors counts what is left of a fill, and fails on a wrong byte.
func survivors(t testing.TB, s *Store, from, to, size int) (n int) {
	t.Helper()
	for i := from; i < to; i++ {
		if e := s.read(Key{Name: nthName(i)}); e != nil {
			if n++; !bytes.Equal(e.Body, []byte(nthBody(i, size))) {
				t.Fatalf("%s has a wrong body", e.Name)
			}
		}
	}
	return n
}

func wantStanding(t *testing.T, s *Store, name string, want Standing) {
	t.Helper()
	got := Purged
	if e := s.read(Key{Name: name}); e != nil {
		got = s.Standing(e)
	}
	if got != want {
		t.Errorf("%s has standing %d, want %d", name, got, want)
	}
}

// heldIDs is a Listener that checks that its events alternate.
type heldIDs struct {
	mu       sync.Mutex
	ids      map[uint64]bool
	faults   []string
	outdated []uint64
}

func listen(s *Store) *heldIDs {
	h := &heldIDs{ids: map[uint64]bool{}}
	s.eachStripe(func(st *stripe) {
		h.mu.Lock()
		defer h.mu.Unlock()
		st.listener = h
		maps.Copy(h.ids, st.firstCopies())
	})
	return h
}

// firstCopies counts afresh which IDs a stripe holds.
func (st *stripe) firstCopies() map[uint64]bool {
	ids := map[uint64]bool{}
	for i := range st.shards {
		for _, e := range st.shards[i].snapshot(nil) {
			if !e.Spare() {
				ids[e.id] = true
			}
		}
		for _, v := range st.store.disk.volumes {
			for a := range v.tables[st.firstShard+i].All(st.firstShard + i) {
				ids[a.ID] = true
			}
		}
	}
	for id := range st.queue.unwritten {
		ids[id] = true
	}
	return ids
}

func (h *heldIDs) Inserted(id uint64, _ int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ids[id] {
		h.faults = append(h.faults, fmt.Sprintf("%x inserted twice", id))
	}
	h.ids[id] = true
}

func (h *heldIDs) Evicted(id uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.ids[id] {
		h.faults = append(h.faults, fmt.Sprintf("%x evicted but not held", id))
	}
	delete(h.ids, id)
}

func (h *heldIDs) Outdated(id uint64) { h.outdated = append(h.outdated, id) }
