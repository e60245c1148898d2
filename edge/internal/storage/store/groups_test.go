package store

import (
	"fmt"
	"testing"
	"testing/synctest"
)

func TestNamesShareTheGroupsThatTheyShould(t *testing.T) {
	for _, c := range []struct {
		a, b   string
		shared int // from the widest
	}{
		{"a.test/collect?v=1", "a.test:443/%63ollect?w", 3},
		{"a.test/items/17/like", "a.test/items/f3a9/like", 3},
		{"a.test/1.mp4", "a.test/2.mp4", 3},
		{"a.test/1.png", "a.test/2", 2},
		{"a.test/1", "a.test/1?x", 2},
		{"a.test/page", "a.test/page?x", 2},
		{"a.test/a/x?y", "a.test/b/x?y", 1},
		{"a.test/x?y", "b.test/x?y", 0},
	} {
		a, b := GroupsOf(c.a), GroupsOf(c.b)
		for i := range a {
			if want := i >= len(a)-c.shared; (a[i] == b[i]) != want {
				t.Errorf("%s and %s share group %d: %v", c.a, c.b, i, !want)
			}
		}
	}
}

func TestGroupIsHeldWhereverItsEntriesAreAndAcrossACrash(t *testing.T) {
	cfg := Config{Devices: disks(64*mib, t.TempDir()), Objects: 2, Eviction: "lru"}
	s := open(t, cfg)
	check := func(when string) {
		t.Helper()
		for _, group := range GroupsOf("a.test/old/2?y") {
			if !s.Holdings.HeldSince(group, Now()) {
				t.Errorf("%s, a group of the entry is not held", when)
			}
		}
		if s.Holdings.HeldSince(GroupsOf("a.test/other/2")[1], 0) {
			t.Errorf("%s, another folder is held", when)
		}
	}
	put(t, s, draft("a.test/old/1?x", "body"))
	check("in memory")
	fill(t, s, 0, 10, 64)
	check("once evicted")
	s.Flush()
	check("on disk")
	s.crash()
	s = open(t, cfg)
	check("after a restart")
}

func TestGroupIsHeldUntilItsLastEntryGoes(t *testing.T) {
	s := open(t, Config{})
	group := GroupsOf("a.test/1")[0]
	first, second := put(t, s, draft("a.test/1", "body")), put(t, s, draft("a.test/2", "body"))
	if s.Remove(first); !s.Holdings.HeldSince(group, tick()) {
		t.Error("not held with one entry left")
	}
	before := tick()
	if s.Remove(second); !s.Holdings.HeldSince(group, before) || s.Holdings.HeldSince(group, tick()) {
		t.Error("want it held until the removal, and not after")
	}
}

func TestPurgeByIDCoversSpellingsFetchesAndTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := Config{Devices: disks(64*mib, t.TempDir())}
		s := open(t, cfg)
		put(t, s, draft("a.test/%61", "body"))
		put(t, s, draft("a.test/b", "body"))
		s.Flush()
		began := tick()
		if err := s.Purges.ApplyToIDs([]uint64{NormalID("a.test/a")}); err != nil || !s.Purges.Since("a.test/a", "", began) {
			t.Errorf("the fetch was not overtaken: %v", err)
		}
		s.crash()
		s = open(t, cfg)
		if gone, kept := len(s.LoadVariants("a.test/%61")), len(s.LoadVariants("a.test/b")); gone != 0 || kept != 1 {
			t.Errorf("%d copies of the purged name, and %d of the other", gone, kept)
		}
	})
}

func TestFloodOfPurgesOvertakesNoFetchOfAnotherGroup(t *testing.T) {
	s := open(t, Config{Memory: 4 * mib})
	began := tick()
	for i := range 20_000 {
		purge(t, s, Purge{Kind: Name, Value: fmt.Sprint("a.test/collect?", i)})
	}
	for name, want := range map[string]bool{"a.test/collect?7": true, "a.test/page": false, "a.test/1.png": false, "b.test/collect?7": false} {
		if s.Purges.Since(name, "", began) != want {
			t.Errorf("the fetch of %s was overtaken: %v", name, !want)
		}
	}
}
