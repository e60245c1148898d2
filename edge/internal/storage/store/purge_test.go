package store

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const target = "a.test/news/1?page=2"

// purgesOfTarget holds a purge of each kind that matches target, tagged "news".
var purgesOfTarget = map[string]Purge{
	"name":       {Kind: Name, Value: target},
	"prefix":     {Kind: Prefix, Value: "a.test/news/"},
	"tag":        {Kind: Tag, Value: "news"},
	"site":       {Kind: Site, Value: "A.test"},
	"everything": {Kind: Everything},
}

func eachPurge(t *testing.T, test func(t *testing.T, p Purge, want Standing)) {
	for kind, p := range purgesOfTarget {
		t.Run(kind, func(t *testing.T) { test(t, p, Purged) })
		soft := p
		soft.Soft = true
		t.Run("soft "+kind, func(t *testing.T) { test(t, soft, SoftPurged) })
	}
}

func TestPurgeGoesByWhenTheFetchBegan(t *testing.T) {
	eachPurge(t, func(t *testing.T, p Purge, want Standing) {
		s := open(t, Config{})
		stored := put(t, s, draft(target, "stored", "all", "news"))
		put(t, s, draft("a.test.other/news/1", "bystander", "new", "newsy"))
		underWay := draft(target, "under way", "news")
		purge(t, s, p)

		wantStanding(t, s, target, want)
		if s.Standing(stored) != want {
			t.Error("an entry looked up before the purge does not show it")
		}
		if p.Kind != Everything {
			wantStanding(t, s, "a.test.other/news/1", Good)
		}
		if !s.Purges.Since(target, underWay.Tags, underWay.FetchBegan) {
			t.Error("new requests may join the overtaken fetch")
		}
		if _, err := s.Put(underWay, 0); !errors.Is(err, ErrPurged) {
			t.Errorf("storing the overtaken fetch gave %v", err)
		}
		if _, err := s.PutCopy(underWay, 0, 0); !errors.Is(err, ErrPurged) {
			t.Errorf("storing a peer's copy of the overtaken fetch gave %v", err)
		}
		compressed := stored.Draft()
		compressed.Variant = "gzip"
		if e, err := s.PutDerived(compressed, stored, 0); err == nil && s.Standing(e) != want {
			t.Error("a derived entry escaped the purge")
		}
		put(t, s, draft(target, "later", "news"))
		wantStanding(t, s, target, Good)
	})
}

func TestWatermarkCanBeLifted(t *testing.T) {
	s := open(t, Config{})
	e := put(t, s, draft(target, "old"))
	s.Purges.SetWatermark(tick())
	put(t, s, draft("a.test/new", "new"))
	wantStanding(t, s, target, Unconfirmed)
	wantStanding(t, s, "a.test/new", Good)
	for range s.ByID(e.ID()) {
		t.Error("an unconfirmed entry is offered to peers")
	}
	s.Purges.SetWatermark(0)
	wantStanding(t, s, target, Good)
}

func TestSweeperFreesPurgedEntries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, Config{})
		held := listen(s)
		for i := range 1000 {
			put(t, s, &Entry{Key: Key{Name: nthName(i)}, Tags: "many", Meta: Meta{FetchBegan: Now()}})
		}
		purge(t, s, Purge{Kind: Tag, Value: "many"})
		time.Sleep(time.Second)
		if stats := s.Stats(); stats.Entries != 0 || stats.Bytes != 0 || len(held.ids) != 0 {
			t.Errorf("left after the sweep: %+v, %d IDs", stats, len(held.ids))
		}
	})
}

func TestFloodOfPurgesLosesNoneAndStaysBounded(t *testing.T) {
	cfg := Config{Memory: 4 * mib, Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	put(t, s, draft("a.test/kept", "kept", "kept"))
	gone := put(t, s, draft(target, "gone", "news"))
	underWay := draft("a.test/slow", "slow", "news")
	s.Close()
	s = open(t, cfg) // now they are on disk only
	evicted := put(t, s, draft("a.test/evicted", "evicted", "news"))
	s.Remove(evicted)

	flood := []Purge{{Kind: Tag, Value: "news"}}
	for i := range 600 {
		flood = append(flood, Purge{Kind: Tag, Value: strconv.Itoa(i)}, Purge{Kind: Name, Value: nthName(i)})
	}
	purge(t, s, flood...)

	s.rules.mu.RLock()
	_, remembered := s.rules.old.tags["news"]
	size := s.rules.young.bytes + s.rules.old.bytes
	s.rules.mu.RUnlock()
	if remembered || size > 3*s.rules.setBytes {
		t.Fatalf("the rules take %d bytes; the first is remembered: %v", size, remembered)
	}
	if _, err := s.Put(underWay, 0); !errors.Is(err, ErrPurged) || s.Standing(evicted) != Purged {
		t.Errorf("a forgotten rule let something through: %v", err)
	}
	s.crash()
	s = open(t, cfg)
	wantStanding(t, s, gone.Name, Purged)
	wantStanding(t, s, "a.test/kept", Good)
}

func TestOldCopyIsTakenAfterPurgesAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, Config{Memory: mib, PeerLag: time.Minute})
		old := &Entry{Key: Key{Name: target}, Meta: Meta{FetchBegan: Now()}}
		for i := range 10_000 {
			purge(t, s, Purge{Kind: Tag, Value: strconv.Itoa(i % 100)}, Purge{Kind: Name, Value: nthName(i)})
		}
		if _, err := s.PutCopy(old, 0, 0); !errors.Is(err, ErrPurged) {
			t.Errorf("a copy that may have missed a forgotten purge gave %v", err)
		}
		time.Sleep(2 * time.Minute)
		if _, err := s.PutCopy(old, 0, 0); err != nil {
			t.Errorf("a copy from a peer that has seen those purges gave %v", err)
		}
	})
}

// Page pull serves copies that it never stores.
func TestDraftIsNotPurgedByRulesForgottenBeforeItCame(t *testing.T) {
	s := open(t, Config{Memory: mib})
	flood := func() {
		for i := range 200 {
			purge(t, s, Purge{Kind: Tag, Value: strconv.Itoa(i)})
		}
	}
	flood()
	pulled, matched := draft(target, "pulled", "news"), draft(target, "matched", "sport")
	purge(t, s, Purge{Kind: Tag, Value: "sport"})
	if s.Standing(pulled) != Good || s.Standing(matched) != Purged {
		t.Errorf("the standings are %d and %d, want only the second purged", s.Standing(pulled), s.Standing(matched))
	}
	purge(t, s, Purge{Kind: Tag, Value: "news"})
	if flood(); s.Standing(pulled) != Purged {
		t.Error("a rule that came and went while the draft was held let it through")
	}
}

// Writers raise a version and purge; readers fill on a miss. Memory is so small
// that most reads go to disk.
func TestNoReadAfterAPurgeSeesTheOldVersion(t *testing.T) {
	const names, rounds = 4, 60
	s := open(t, Config{Objects: 2, Devices: disks(64*mib, t.TempDir())})
	var version, acknowledged [names]atomic.Int64
	var done atomic.Bool
	var readers, writers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for i := 0; !done.Load(); i = (i + 1) % names {
				floor := acknowledged[i].Load()
				if e := s.read(Key{Name: nthName(i)}); e == nil || s.Standing(e) != Good {
					d := draft(nthName(i), "", fmt.Sprint("tag", i))
					d.TotalSize = version[i].Load()
					_, _ = s.Put(d, 0)
					s.write()
				} else if e.TotalSize < floor {
					t.Errorf("read version %d after the purge of %d", e.TotalSize, floor)
				}
			}
		})
	}
	for i := range names {
		writers.Go(func() {
			kinds := []Purge{{Kind: Name, Value: nthName(i)}, {Kind: Tag, Value: fmt.Sprint("tag", i)}, {Kind: Prefix, Value: nthName(i)}}
			for round := range rounds {
				p := kinds[round%len(kinds)]
				p.Soft = round%4 == 0
				v := version[i].Add(1)
				if err := s.Purges.Apply(p); err != nil {
					t.Error(err)
				}
				acknowledged[i].Store(v)
			}
		})
	}
	writers.Wait()
	done.Store(true)
	readers.Wait()
}
