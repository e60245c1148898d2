package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/eviction"
)

func TestHitAllocatesNothing(t *testing.T) {
	s := open(t, Config{})
	put(t, s, draft("a.test/", "body", "tag"))
	purge(t, s, Purge{Kind: Tag, Value: "other"})
	s.Close() // quiets the sweeper
	allocs := testing.AllocsPerRun(1000, func() {
		var room [4]*Entry
		e := s.Variants("a.test/", room[:0])[0]
		if s.Standing(e) != Good {
			t.Fatal("not a hit")
		}
		s.Touch(e, 7)
	})
	if allocs != 0 {
		t.Errorf("a hit made %v allocations", allocs)
	}
}

func TestEntryKeepsNothingOfItsDraft(t *testing.T) {
	s := open(t, Config{})
	d := draft("a.test/", "small")
	e := put(t, s, d)
	clear(d.Head)
	clear(d.Body)
	if string(e.Body) != "small" || !strings.HasPrefix(string(e.Head), "Content-Type") {
		t.Errorf("the entry changed with its draft: %q %q", e.Head, e.Body)
	}
	d.Body = make([]byte, 10_000, mib)
	if e := put(t, s, d); &e.Body[0] == &d.Body[0] {
		t.Error("a short body keeps a large buffer alive")
	}
}

func TestOldestVariantMakesWay(t *testing.T) {
	cfg := Config{MaxVariants: 3, Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	for i := range 6 {
		d := draft("a.test/", "body")
		d.Variant = fmt.Sprint(i)
		put(t, s, d)
	}
	for _, when := range []string{"at first", "after a restart"} {
		s.Flush()
		var got []string
		for _, e := range s.LoadVariants("a.test/") {
			got = append(got, e.Variant)
		}
		if want := []string{"5", "4", "3"}; !slices.Equal(got, want) {
			t.Errorf("%s: variants %v, want %v", when, got, want)
		}
		s.Close()
		s = open(t, cfg)
	}
}

func TestSlowFetchBeyondMaxVariantsLeavesNoTraceInThePolicy(t *testing.T) {
	for _, policy := range eviction.Names() {
		if eviction.Offline(policy) {
			continue
		}
		s := open(t, Config{MaxVariants: 1, Objects: 3, Eviction: policy})
		slow := draft("a.test/", "slow")
		slow.Variant = "other"
		put(t, s, draft("a.test/", "quick"))
		if _, err := s.Put(slow, 0); !errors.Is(err, ErrNoRoom) {
			t.Errorf("%s: Put gave %v", policy, err)
		}
		if stats := s.Stats(); stats.Used != stats.Entries {
			t.Errorf("%s holds %d keys for %d entries", policy, stats.Used, stats.Entries)
		}
	}
}

func TestSlowFetchDoesNotReplaceLaterOne(t *testing.T) {
	s := open(t, Config{})
	slow := draft("a.test/", "old")
	put(t, s, draft("a.test/", "new"))
	if _, err := s.Put(slow, 0); !errors.Is(err, ErrSuperseded) || string(s.Get(slow.Key).Body) != "new" {
		t.Errorf("Put gave %v and left %q", err, s.Get(slow.Key).Body)
	}
}

func TestCapacityCountsAsTheSimulatorDoes(t *testing.T) {
	for _, cfg := range []Config{{Objects: 3}, {BodyBytes: 3 * 800}} {
		cfg.Eviction = "lru"
		s := open(t, cfg)
		fill(t, s, 0, 3, 800)
		s.Touch(s.Get(Key{Name: nthName(0)}), 0)
		fill(t, s, 3, 4, 800)
		if s.Stats().Entries != 3 || s.Get(Key{Name: nthName(1)}) != nil {
			t.Errorf("%+v: the least recently used of four objects was not the one evicted", cfg)
		}
	}
}

func TestReservationsEvictAndAreBounded(t *testing.T) {
	s := open(t, Config{Memory: mib})
	for i := range 200 {
		_, _ = s.Put(draft(nthName(i), nthBody(i, 8000)), 0)
	}
	if !s.Reserve(mib/2) || s.Reserve(1) {
		t.Fatal("exactly half of memory should be reservable")
	}
	if stats := s.Stats(); stats.Bytes > mib/2 || stats.Entries == 0 {
		t.Errorf("%d entries take %d bytes beside the reservation", stats.Entries, stats.Bytes)
	}
	if s.Release(mib / 2); s.Stats().Capacity < mib*9/10 {
		t.Errorf("capacity is %d after the release", s.Stats().Capacity)
	}
}

func TestFloodOfTinyEntriesCostsNoRoomOnceItHasPassed(t *testing.T) {
	s := open(t, Config{Memory: mib, Eviction: "lru"})
	fill(t, s, 0, 3000, 8)
	fill(t, s, 3000, 3005, 30_000)
	if s.stripes[0].emptyRows() == 0 {
		t.Error("the rows that tiny entries left are not charged")
	}
	fill(t, s, 3005, 3100, 30_000)
	if n := survivors(t, s, 3073, 3100, 30_000); n != 27 {
		t.Errorf("%d of the last 27 entries are left: %+v", n, s.Stats())
	}
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	for want, cfg := range map[string]Config{
		"not positive":     {},
		"not in both":      {Memory: mib, Objects: 1, BodyBytes: 1},
		"unknown eviction": {Memory: mib, Eviction: "nonesuch"},
		"too small":        {Memory: mib, Devices: disks(100, t.TempDir())},
	} {
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
