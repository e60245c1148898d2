package store

import (
	"errors"
	"fmt"
	"maps"
	"testing"
	"time"
)

func putSpare(t *testing.T, s *Store, d *Entry) *Entry {
	t.Helper()
	e, err := s.Spares.Put(d)
	if err != nil || !e.Spare() {
		t.Fatalf("PutSpare %v: %v", d.Key, err)
	}
	return e
}

func wantReported(t *testing.T, s *Store, held *heldIDs, want int) {
	t.Helper()
	listed := len(maps.Collect(s.Holdings.All()))
	held.mu.Lock()
	defer held.mu.Unlock()
	if listed != want || len(held.ids) != want || len(held.faults) > 0 {
		t.Errorf("%d IDs are listed and %d reported, want %d; %v", listed, len(held.ids), want, held.faults)
	}
}

func TestSpareCopyIsNeitherReportedNorWritten(t *testing.T) {
	cfg := Config{Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	held := listen(s)
	e := putSpare(t, s, draft(target, "spare"))
	coded := e.Draft()
	coded.Variant = "gzip"
	if derived, err := s.PutDerived(coded, e, 0); err != nil || !derived.Spare() {
		t.Fatalf("what is derived from a spare copy is not one: %v", err)
	}
	slice := e.Draft()
	slice.Slice = 1
	if _, err := s.Spares.Put(slice); err == nil {
		t.Error("a slice was taken as a spare copy")
	}
	s.Flush()
	if stats := s.Stats(); s.Get(e.Key) != e || s.Holdings.Has(e.ID()) || stats.SpareEntries != 2 || stats.DiskWrites != 0 {
		t.Errorf("held: %v, with %+v", s.Holdings.Has(e.ID()), stats)
	}
	wantReported(t, s, held, 0)
	s.Close()
	wantStanding(t, open(t, cfg), target, Purged)
}

func TestSpareCopyBecomesTheFirst(t *testing.T) {
	for how, promote := range map[string]func(*Store){
		"promoted": func(s *Store) { s.Spares.Promote(nameID(target)) },
		"fetched":  func(s *Store) { put(t, s, draft(target, "first")) },
	} {
		t.Run(how, func(t *testing.T) {
			cfg := Config{Devices: disks(64*mib, t.TempDir())}
			s := open(t, cfg)
			held := listen(s)
			putSpare(t, s, draft(target, "spare"))
			promote(s)
			if _, err := s.Spares.Put(draft(target, "newer")); !errors.Is(err, ErrSuperseded) {
				t.Errorf("a spare copy in place of a first one: %v", err)
			}
			s.Spares.Remove(nameID(target))
			wantReported(t, s, held, 1)
			if stats := s.Stats(); stats.Entries != 1 || stats.SpareEntries != 0 || stats.SpareBytes != 0 {
				t.Errorf("%+v", stats)
			}
			s.Close()
			wantStanding(t, open(t, cfg), target, Good)
		})
	}
}

func TestPurgesReachSpareCopies(t *testing.T) {
	const spelt = "a.test/%7Eann"
	for _, p := range []Purge{{Kind: Name, Value: "a.test/~ann"}, {Kind: Prefix, Value: "a.test/~"}, {Kind: Tag, Value: "t"}, {Kind: Site, Value: "a.test"}, {Kind: Everything}} {
		for soft, want := range map[bool]Standing{true: SoftPurged, false: Purged} {
			s := open(t, Config{Refetch: func(*Entry) { t.Error("a spare copy is fetched again, which is for its holder to do") }})
			held, inTransit := listen(s), draft(spelt, "late", "t")
			putSpare(t, s, draft(spelt, "spare", "t"))
			for i := range 200 { // enough to have the table of spellings pruned
				putSpare(t, s, draft(fmt.Sprint("b.test/%7E", i), "other"))
			}
			p.Soft, p.Refresh = soft, true
			purge(t, s, p)
			s.sweeper.sweepMemory()
			wantStanding(t, s, spelt, want)
			if _, err := s.Spares.Put(inTransit); !errors.Is(err, ErrPurged) {
				t.Errorf("%+v: a copy in transit got %v", p, err)
			}
			wantReported(t, s, held, 0)
		}
	}
}

func TestCopiedEntryIsRecalledIfItChangesWhileFresh(t *testing.T) {
	brief := func(d *Entry) *Entry { d.FreshUntil = Now().Add(time.Minute); return d }
	for name, c := range map[string]struct {
		uncopied, stale bool
		befall          func(*Store, *Entry)
		want            int
	}{
		"new body":       {befall: func(s *Store, _ *Entry) { put(t, s, draft(target, "new")) }, want: 1},
		"shorter life":   {befall: func(s *Store, _ *Entry) { put(t, s, brief(draft(target, "old"))) }, want: 1},
		"removed":        {befall: (*Store).Remove, want: 1},
		"renewed":        {befall: func(s *Store, _ *Entry) { put(t, s, draft(target, "old")) }},
		"renewed, later": {befall: func(s *Store, _ *Entry) { s.Remove(put(t, s, draft(target, "old"))) }, want: 1},
		"moved":          {befall: func(s *Store, e *Entry) { s.RemoveID(e.ID()) }},
		"never copied":   {uncopied: true, befall: (*Store).Remove},
		"stale":          {stale: true, befall: (*Store).Remove},
	} {
		s := open(t, Config{})
		held, d := listen(s), draft(target, "old")
		if c.stale {
			d.FreshUntil = d.Birth
		}
		e := put(t, s, d)
		if !c.uncopied {
			s.Spares.Mark(e)
		}
		if c.befall(s, e); len(held.outdated) != c.want {
			t.Errorf("%s: %d recalls, want %d", name, len(held.outdated), c.want)
		}
	}
}

func TestCopiedEntryIsRecalledThoughOnlyTheDiskHasIt(t *testing.T) {
	s := open(t, Config{Objects: 1, Eviction: "lru", Devices: disks(64*mib, t.TempDir())})
	held := listen(s)
	s.Spares.Mark(put(t, s, draft(target, "old")))
	put(t, s, draft("a.test/uncopied", "old"))
	fill(t, s, 0, 1, 8)
	s.Flush()
	put(t, s, draft("a.test/uncopied", "new"))
	if put(t, s, draft(target, "new")); len(held.outdated) != 1 || held.outdated[0] != nameID(target) {
		t.Errorf("recalled %x", held.outdated)
	}
}
