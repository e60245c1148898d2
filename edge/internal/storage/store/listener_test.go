package store

import (
	"maps"
	"slices"
	"testing"
	"testing/synctest"
)

func TestANarrowedListenerHearsOnlyOfTrackedIDs(t *testing.T) {
	s := open(t, Config{Devices: disks(64*mib, t.TempDir())})
	heard := listen(s)
	s.Holdings.NarrowListener(true)
	want := func(names ...string) {
		t.Helper()
		var ids []uint64
		for _, name := range names {
			ids = append(ids, nameID(name))
		}
		slices.Sort(ids)
		s.Flush()
		if got := slices.Sorted(maps.Keys(heard.ids)); !slices.Equal(got, ids) || len(heard.faults) > 0 {
			t.Fatalf("the listener has %x with faults %q, want %x", got, heard.faults, ids)
		}
		if got := slices.Sorted(maps.Keys(maps.Collect(s.Holdings.AllTracked()))); !slices.Equal(got, ids) {
			t.Fatalf("the tracked inventory is %x, want %x", got, ids)
		}
	}
	put(t, s, draft("a.test/alone", "1"))
	put(t, s, draft("a.test/late", "2"))
	if _, err := s.Put(draft("a.test/paged", "3"), 7); err != nil {
		t.Fatal(err)
	}
	want("a.test/paged")

	s.Holdings.Track(nameID("a.test/late"))
	s.Holdings.Track(nameID("a.test/absent"))
	put(t, s, draft("a.test/absent", "4"))
	put(t, s, draft("a.test/paged", "5"))
	want("a.test/paged", "a.test/late")

	s.RemoveID(nameID("a.test/alone"))
	s.RemoveID(nameID("a.test/paged"))
	put(t, s, draft("a.test/paged", "6"))
	want("a.test/late")
}

func TestUntrackedIDsAreListedByWorth(t *testing.T) {
	s := open(t, Config{Devices: disks(64*mib, t.TempDir())})
	fill(t, s, 0, 20, 1024)
	s.Holdings.Track(nameID(nthName(3)))
	hot := s.Get(Key{Name: nthName(11)})
	for range 10 {
		hot.FirstHit()
		s.Touch(hot, 0)
	}
	s.VictimAge() // counts the touches
	s.Flush()
	listed := slices.Collect(s.Holdings.UntrackedByWorth())
	ids := map[uint64]bool{}
	for _, h := range listed {
		ids[h.ID] = true
	}
	if len(ids) != 19 || ids[nameID(nthName(3))] || listed[0].ID != hot.ID() || listed[0].Size < 1024 {
		t.Errorf("listed %v, want all but the tracked one, and %d first", listed, hot.ID())
	}
}

func TestABulkCopyThatAwaitsTheDiskLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count, size = 200, 128 << 10
		s := open(t, Config{Memory: 4 * mib, Devices: disks(64*mib, t.TempDir())})
		for i := range count {
			s.AwaitDisk(t.Context())
			if err := s.Adopt(draft(nthName(i), nthBody(i, size)), 1); err != nil {
				t.Fatal(err)
			}
		}
		s.Flush()
		if d := s.Disk(); d.Entries != count || d.Used < count*size || d.Used > d.Capacity || d.Degraded {
			t.Errorf("the disk is %+v, want %d entries", d, count)
		}
		if n := survivors(t, s, 0, count, size); n != count {
			t.Errorf("%d of %d are left", n, count)
		}
	})
}
