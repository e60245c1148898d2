package store

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func everything(string, Tags) bool { return true }

// listAll fails if a page is too long, or an entry comes twice.
func listAll(t testing.TB, s *Store, limit int, wants func(string, Tags) bool) map[Key]Listed {
	t.Helper()
	all := map[Key]Listed{}
	for q := (Listing{Limit: limit, Wants: wants}); ; {
		page, next, err := List(s, q)
		if err != nil || len(page) > limit {
			t.Fatalf("a page of %d, with a limit of %d: %v", len(page), limit, err)
		}
		for _, e := range page {
			if _, twice := all[e.Key]; twice {
				t.Fatalf("%v is listed twice", e.Key)
			}
			all[e.Key] = e
		}
		if q.Cursor = next; next == nil {
			return all
		}
	}
}

func TestListGivesEachResponseOnceFromEitherTier(t *testing.T) {
	cfg := Config{Devices: disks(8*mib, t.TempDir(), t.TempDir()), MemoryOnly: func(e *Entry) bool { return e.Tags == "memory" }}
	s := open(t, cfg)
	fill(t, s, 0, 400, 1000)
	s.Close()
	s = open(t, cfg)
	fill(t, s, 300, 500, 1000)
	fill(t, s, 500, 600, 1000, "memory")
	slice := draft(nthName(1), "part")
	slice.Slice = 1
	put(t, s, slice)
	s.Flush()

	inMemory := s.Stats().Entries
	for _, limit := range []int{1, 7, 1000} {
		all := listAll(t, s, limit, everything)
		for i := range 600 {
			if e := all[Key{Name: nthName(i)}]; e.Entry == nil || e.InMemory != (i >= 300) || e.OnDisk != (i < 500) || e.TotalSize != 1000 {
				t.Fatalf("limit %d: object %d is listed as %+v", limit, i, e)
			}
		}
		if len(all) != 600 {
			t.Errorf("limit %d: %d are listed, want 600", limit, len(all))
		}
	}
	if now := s.Stats().Entries; now != inMemory {
		t.Errorf("listing took memory from %d entries to %d", inMemory, now)
	}
}

func TestListLeavesOutWhatIsPurged(t *testing.T) {
	for _, tier := range []string{"memory", "disk"} {
		var cfg Config
		if tier == "disk" {
			cfg.Devices = disks(8*mib, t.TempDir())
		}
		s := open(t, cfg)
		for _, name := range []string{"a.test/kept", "a.test/named", "a.test/old/1", "b.test/", "a.test/soft"} {
			put(t, s, draft(name, "body"))
		}
		put(t, s, draft("a.test/tagged", "body", "x,y"))
		if tier == "disk" {
			s.Close()
			s = open(t, cfg)
		}
		if tagged := listAll(t, s, 9, func(_ string, tags Tags) bool { return tags.Includes("y") }); len(tagged) != 1 {
			t.Errorf("%s: %d have the tag, want 1", tier, len(tagged))
		}
		purge(t, s, Purge{Kind: Name, Value: "a.test/named"}, Purge{Kind: Prefix, Value: "a.test/old/"}, Purge{Kind: Tag, Value: "y"},
			Purge{Kind: Site, Value: "b.test"}, Purge{Kind: Prefix, Value: "a.test/soft", Soft: true})
		all := listAll(t, s, 9, everything)
		if len(all) != 2 || s.Standing(all[Key{Name: "a.test/kept"}].Entry) != Good || s.Standing(all[Key{Name: "a.test/soft"}].Entry) != SoftPurged {
			t.Errorf("%s: listed %v, want the kept and the soft-purged one", tier, all)
		}
	}
}

func TestListOrdersALargeShardInBatches(t *testing.T) {
	s := open(t, Config{})
	const ids = 3*idBatch + 5
	s.shards[0].heads = map[uint64]*Entry{}
	for id := range uint64(ids) {
		s.shards[0].heads[id] = nil
	}
	for from, want := uint64(0), uint64(0); shardOf(from) == 0; {
		batch, last := nextIDs(&s.stripes[0], 0, from)
		for _, id := range batch {
			if want++; id != want-1 || len(batch) > idBatch {
				t.Fatalf("a batch of %d has %d in place of %d", len(batch), id, want-1)
			}
		}
		if from = last + 1; shardOf(from) > 0 && want != ids {
			t.Fatalf("the batches had %d IDs, want %d", want, ids)
		}
	}
}

func FuzzListCursor(f *testing.F) {
	s := open(f, Config{Devices: disks(8*mib, f.TempDir())})
	fill(f, s, 0, 200, 1000)
	s.Flush()
	purge(f, s, Purge{Kind: Prefix, Value: nthName(0)[:len(nthName(0))-1]})
	_, next, _ := List(s, Listing{Limit: 5, Wants: everything})
	f.Add(next)
	f.Add([]byte("nonsense"))
	f.Fuzz(func(t *testing.T, cursor []byte) {
		page, _, err := List(s, Listing{Cursor: cursor, Limit: 5, Wants: everything})
		if err != nil && !errors.Is(err, ErrCursor) || len(page) > 5 {
			t.Fatalf("a page of %d: %v", len(page), err)
		}
		for _, e := range page {
			if !strings.HasPrefix(e.Name, "site.test/") || e.Name < nthName(10) {
				t.Fatalf("listed %q", e.Name)
			}
		}
	})
}

// BenchmarkListPage takes one page of a listing that matches nothing, which is the most that a page can cost.
func BenchmarkListPage(b *testing.B) {
	for _, devices := range [][]Device{nil, disks(1<<30, b.TempDir())} {
		s := open(b, Config{Memory: 1 << 30, Devices: devices})
		fill(b, s, 0, 600_000, 8)
		s.Flush()
		q := Listing{Limit: 1000, Wants: func(string, Tags) bool { return false }}
		if devices != nil {
			q.Cursor = listCursor{volume: 1}.encode()
		}
		b.Run(fmt.Sprint("disks=", len(devices)), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, next, err := List(s, q); err != nil || next == nil {
					b.Fatalf("one page took the whole store: %v", err)
				}
			}
		})
	}
}
