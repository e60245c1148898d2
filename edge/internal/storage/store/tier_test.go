package store

import (
	"bytes"
	"errors"
	"flag"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFolder(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		b, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
		files[entry.Name()] = string(b)
	}
	return files
}

func writeFolder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	return dir
}

func TestDiskHoldsWhatMemoryCannot(t *testing.T) {
	s := open(t, Config{Memory: mib, Devices: disks(64*mib, t.TempDir()), Eviction: "lru"})
	for i := 0; i < 400; i += 50 { // each burst overflows the queue, but not memory
		fill(t, s, i, i+50, 8000)
		s.Flush()
	}
	if n := survivors(t, s, 0, 400, 8000); n != 400 || s.Stats().Entries > 150 {
		t.Errorf("%d of 400 found, %d in memory", n, s.Stats().Entries)
	}
}

// The clock is virtual, since a purge gives up on a disk that a busy machine makes slow.
func TestPurgeHoldsAcrossACrash(t *testing.T) {
	eachPurge(t, func(t *testing.T, p Purge, want Standing) {
		synctest.Test(t, func(t *testing.T) {
			cfg := Config{Devices: disks(64*mib, t.TempDir())}
			s := open(t, cfg)
			put(t, s, draft(target, "first", "news"))
			put(t, s, draft("b.test/", "bystander"))
			s.Flush()
			put(t, s, draft(target, "second", "news"))
			s.Flush()
			purge(t, s, p)
			for range 2 {
				s.crash()
				s = open(t, cfg)
				wantStanding(t, s, target, want)
				if p.Kind != Everything {
					wantStanding(t, s, "b.test/", Good)
				}
				s.sweepAll() // the second time round, the marks alone must tell
				s.Flush()
			}
		})
	})
}

func TestSoftPurgeDoesNotReviveADeadRecord(t *testing.T) {
	cfg := Config{Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	put(t, s, draft(target, "old"))
	s.Flush()
	purge(t, s, Purge{Kind: Name, Value: target})
	s.Close()
	s = open(t, cfg)
	purge(t, s, Purge{Kind: Name, Value: target, Soft: true})
	wantStanding(t, s, target, Purged)
}

func TestDiskStaysWithinItsLimitAndKeepsWhatIsUsed(t *testing.T) {
	cfg := Config{Memory: 256 << 10, Devices: disks(mib, t.TempDir()), Eviction: "lru"}
	s := open(t, cfg)
	for i := range 600 {
		fill(t, s, i, i+1, 4000)
		s.write()
		s.hit(nthName(0)) // stays in memory
		if i%45 == 1 && !s.hit(nthName(1)) {
			t.Fatalf("an entry that is read now and then was lost at %d", i)
		}
	}
	s.Close()
	size := 0
	for _, content := range readFolder(t, cfg.Devices[0].Dir) {
		size += len(content)
	}
	if size > mib+100 || size < mib*8/10 {
		t.Errorf("the folder takes %d bytes of %d", size, mib)
	}
	s = open(t, cfg)
	if survivors(t, s, 0, 2, 4000) != 2 || survivors(t, s, 2, 600, 4000) < 150 {
		t.Error("the disk should hold the entries that are in use, and be nearly full of others")
	}
}

func TestIndexOfTheDiskIsBoundedByMemory(t *testing.T) {
	cfg := Config{Devices: disks(8*mib, t.TempDir())}
	s := open(t, cfg)
	fill(t, s, 0, 10_000, 8)
	s.Close()
	cfg.Memory = 384 << 10
	s = open(t, cfg)
	s.Flush()
	const most = 384 << 10 / 5 * 2 / indexCharge
	for _, when := range []string{"after a restart with less memory", "after more writes"} {
		if n := s.Stats().DiskEntries; n > most || n < most/2 {
			t.Errorf("%s: %d entries on disk, where %d fit", when, n, most)
		}
		for i := 10_000; i < 14_000; i += 100 {
			fill(t, s, i, i+100, 8)
			s.write()
		}
	}
}

func TestDamageCostsEntriesAndNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const n, size = 8, 80
		cfg := Config{Devices: disks(64*mib, t.TempDir())}
		s := open(t, cfg)
		fill(t, s, 0, n, size)
		put(t, s, draft(target, "purged by name"))
		put(t, s, draft("a.test/tagged", "purged by tag", "news"))
		s.Flush()
		s.disk.volumes[0].checkpoint()
		purge(t, s, Purge{Kind: Name, Value: target}, Purge{Kind: Tag, Value: "news"})
		s.crash()
		files := readFolder(t, cfg.Devices[0].Dir)
		for name, content := range files {
			for at := 0; at < len(content); at += len(content)/7 + 1 {
				flipped := []byte(content)
				flipped[at] ^= 0x40
				for how, damaged := range map[string]string{"flipped": string(flipped), "cut": content[:at]} {
					changed := maps.Clone(files)
					changed[name] = damaged
					s := open(t, Config{Devices: disks(64*mib, writeFolder(t, changed))})
					left := survivors(t, s, 0, n, size)
					if (strings.HasSuffix(name, ".idx") || name == "index") && left != n || strings.HasSuffix(name, ".log") && how == "flipped" && left < n-1 {
						t.Errorf("%s %s at %d: only %d of %d entries are left", name, how, at, left, n)
					}
					wantStanding(t, s, target, Purged)
					wantStanding(t, s, "a.test/tagged", Purged)
					s.crash()
				}
			}
		}
	})
}

func TestUnusableFolderIsRefusedUntouched(t *testing.T) {
	busy := t.TempDir()
	open(t, Config{Devices: disks(64*mib, busy)}).Flush() // Its own start must have finished writing.
	for want, dir := range map[error]string{
		disk.ErrBusy:    busy,
		disk.ErrNewer:   writeFolder(t, map[string]string{"format": "covey-cache 3\n", "0000000001.seg": "later"}),
		disk.ErrForeign: writeFolder(t, map[string]string{"notes.txt": "mine", "state": "also mine"}),
	} {
		before := readFolder(t, dir)
		_, err := Open(Config{Memory: mib, Devices: disks(mib, dir)})
		if !errors.Is(err, want) || !strings.Contains(err.Error(), dir) {
			t.Errorf("got %v, want %q and the folder's name", err, want)
		}
		if !maps.Equal(before, readFolder(t, dir)) {
			t.Errorf("%v: the folder was changed", want)
		}
	}
}

func TestFullDiskDegradesToMemory(t *testing.T) {
	var full atomic.Bool
	var logged bytes.Buffer
	cfg := Config{Devices: disks(64*mib, t.TempDir()), Log: slog.New(slog.NewTextHandler(&logged, nil))}
	cfg.hook = func(op disk.Op, f *os.File) error {
		if op == disk.Write && full.Load() && filepath.Base(f.Name()) != "0000000001.log" {
			return syscall.ENOSPC
		}
		return nil
	}
	s := open(t, cfg)
	put(t, s, draft(target, "old", "news"))
	put(t, s, draft("a.test/kept", "kept"))
	s.Close()
	s = open(t, cfg)
	full.Store(true)
	fill(t, s, 0, 10, 80)
	s.Flush()
	if survivors(t, s, 0, 10, 80) != 10 || !s.Stats().DiskDegraded {
		t.Errorf("memory should go on serving: %+v", s.Stats())
	}
	purge(t, s, Purge{Kind: Tag, Value: "news"})

	full.Store(false)
	s.disk.volumes[0].pausedUntil.Store(0) // time has passed, and the next segment has room
	s.Flush()
	s.crash()
	if !strings.Contains(logged.String(), "level=WARN") || !strings.Contains(logged.String(), "no space left") {
		t.Errorf("no warning names the cause:\n%s", &logged)
	}
	s = open(t, cfg)
	wantStanding(t, s, target, Purged)
	wantStanding(t, s, "a.test/kept", Good)
	if n := survivors(t, s, 0, 10, 80); n != 10 {
		t.Errorf("%d of 10 entries were written once there was room", n)
	}
}

func TestEntryFromTheFutureIsDropped(t *testing.T) {
	cfg := Config{Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	d := draft(target, "fetched before the clock was set back")
	d.FetchBegan = d.FetchBegan.Add(time.Hour)
	put(t, s, d)
	s.Close()
	wantStanding(t, open(t, cfg), target, Purged)
}

var newFixture = flag.String("new-fixture", "", "write a golden folder in the present format to this path")

func goldenEntry(name string, tags ...string) *Entry {
	const began = Time(1_700_000_000 * time.Second)
	return &Entry{
		Key: Key{Name: name, Variant: "https|gzip", Slice: 3}, Tags: MakeTags(tags...),
		Meta: Meta{
			Status: 203, Flags: 5, Birth: began - 7, FreshUntil: began.Add(time.Hour), FetchBegan: began,
			StaleWhileRevalidate: time.Minute, StaleIfError: time.Second, TotalSize: 1 << 33, Cost: time.Millisecond,
		},
		Head: []byte("Etag:\"1\"\n"), Body: []byte("body of " + name),
	}
}

var (
	goldenStandings = map[string]Standing{"a.test/good": Good, "a.test/soft": SoftPurged, "a.test/dead": Purged, "a.test/tagged": Purged, "b.test/": SoftPurged}
	goldenTags      = map[string][]string{"a.test/good": {"one", "two"}, "a.test/tagged": {"news"}}
)

// Each folder under testdata was written by the release that introduced its
// format. None may ever be regenerated.
func TestGoldenFoldersOpen(t *testing.T) {
	if *newFixture != "" {
		s := open(t, Config{Devices: disks(64*mib, *newFixture)})
		s.EdgeID("e7")
		s.Purges.SetCursor([]byte("cursor"))
		for name := range goldenStandings {
			put(t, s, goldenEntry(name, goldenTags[name]...))
			if s.Flush(); name == "a.test/tagged" {
				s.disk.volumes[0].checkpoint()
			}
		}
		purge(t, s, Purge{Kind: Name, Value: "a.test/soft", Soft: true}, Purge{Kind: Name, Value: "a.test/dead"},
			Purge{Kind: Tag, Value: "news"}, Purge{Kind: Site, Value: "b.test", Soft: true})
		s.crash()
	}
	folders, _ := filepath.Glob("testdata/format-*")
	if len(folders) == 0 {
		t.Fatal("no golden folder")
	}
	for _, folder := range folders {
		checkGolden(t, folder, readFolder(t, folder))
	}
}

func checkGolden(t *testing.T, folder string, files map[string]string) {
	t.Helper()
	s := open(t, Config{Devices: disks(64*mib, writeFolder(t, files))})
	defer s.crash()
	if id, cursor := s.EdgeID("other"), s.Purges.Cursor(); id != "e7" || string(cursor) != "cursor" {
		t.Errorf("%s: edge ID %q, cursor %q", folder, id, cursor)
	}
	for name, standing := range goldenStandings {
		want := goldenEntry(name, goldenTags[name]...)
		e := s.read(want.Key)
		if (e == nil) != (standing == Purged) || e != nil && (s.Standing(e) != standing || (e.Key != want.Key || e.Tags != want.Tags || e.Meta != want.Meta || string(e.Head)+string(e.Body) != string(want.Head)+string(want.Body))) {
			t.Errorf("%s: %s reads as %+v", folder, name, e)
		}
	}
}
