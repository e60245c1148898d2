package store

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// A device follows a folder's syncs, and so knows what a power failure could leave of it.
type device struct {
	dir    string
	random *rand.Rand

	mu sync.Mutex
	// listed is the folder as last synced, and synced each file's content then. Files stay open, so no inode is reused.
	listed map[string]uint64
	files  map[uint64]*os.File
	synced map[uint64][]byte
	// syncing has what each file held as its sync began.
	syncing map[*os.File][]byte
	listing map[string]uint64
	// atSync is called before each sync and after it.
	atSync func()
}

func newDevice(t *testing.T, dir string) *device {
	d := &device{dir: dir, random: rand.New(rand.NewPCG(1, 0)), files: map[uint64]*os.File{}, synced: map[uint64][]byte{}, syncing: map[*os.File][]byte{}}
	d.listed = d.list()
	for _, inode := range d.listed {
		d.synced[inode] = d.content(inode)
	}
	t.Cleanup(func() {
		for _, f := range d.files {
			f.Close()
		}
	})
	return d
}

func inodeOf(f *os.File) uint64 {
	info, err := f.Stat()
	if err != nil {
		return 0
	}
	return info.Sys().(*syscall.Stat_t).Ino
}

func (d *device) list() map[string]uint64 {
	listed := map[string]uint64{}
	entries, _ := os.ReadDir(d.dir)
	for _, entry := range entries {
		if f, err := os.Open(filepath.Join(d.dir, entry.Name())); err == nil {
			if listed[entry.Name()] = inodeOf(f); d.files[inodeOf(f)] == nil {
				d.files[inodeOf(f)] = f
			} else {
				f.Close()
			}
		}
	}
	return listed
}

func (d *device) content(inode uint64) []byte {
	b, _ := io.ReadAll(io.NewSectionReader(d.files[inode], 0, 1<<30))
	return b
}

func (d *device) hook(op disk.Op, f *os.File) error {
	if op != disk.Sync && op != disk.Synced {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch listed := d.list(); {
	case f.Name() == d.dir && op == disk.Sync:
		d.listing = listed
	case f.Name() == d.dir:
		d.listed = d.listing
	case d.files[inodeOf(f)] == nil:
	case op == disk.Sync:
		d.syncing[f] = d.content(inodeOf(f))
	default:
		d.synced[inodeOf(f)] = d.syncing[f]
	}
	d.atSync()
	return nil
}

// cut returns the folder as a power failure could leave it now. Each name, each size and each sector that has changed
// since its last sync has reached the device with the given chance.
func (d *device) cut(chance float64) map[string]string {
	const sector = 512
	reached := func() bool { return d.random.Float64() < chance }
	present, files := d.list(), map[string]string{}
	names := slices.Concat(slices.Collect(maps.Keys(present)), slices.Collect(maps.Keys(d.listed)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		inode := d.listed[name]
		if reached() {
			inode = present[name]
		}
		if inode == 0 {
			continue
		}
		now, left := d.content(inode), bytes.Clone(d.synced[inode])
		if reached() {
			left = append(left, make([]byte, max(len(now)-len(left), 0))...)[:len(now)]
		}
		for at := 0; at < min(len(now), len(left)); at += sector {
			if reached() {
				copy(left[at:], now[at:min(at+sector, len(now))])
			}
		}
		files[name] = string(left)
	}
	return files
}

func TestAPowerFailureAtAnySyncPointRevivesNothingAndCorruptsNothing(t *testing.T) {
	const names, steps = 40, 260
	type outage struct {
		files map[string]string
		floor [names]uint32
	}
	var outages []outage
	var floor [names]uint32 // the oldest version that may be served
	d := newDevice(t, t.TempDir())
	d.atSync = func() {
		outages = append(outages, outage{d.cut([]float64{0, 0.5, 0.9}[len(outages)%3]), floor})
	}
	body := func(i int, version uint32) string { return nthBody(i*1000+int(version), 2000+i*2500) }
	s := open(t, Config{Memory: 2 * mib, Devices: disks(mib, d.dir), hook: d.hook})
	var version [names]uint32
	random := rand.New(rand.NewPCG(2, 0))
	for step := range steps {
		i := random.IntN(names) * random.IntN(names) / names
		switch e := s.read(Key{Name: nthName(i)}); {
		case step%5 == 0:
			version[i]++
			p := []Purge{{Kind: Name, Value: nthName(i)}, {Kind: Tag, Value: fmt.Sprint(i)}, {Kind: Prefix, Value: nthName(i)}}[random.IntN(3)]
			p.Soft = random.IntN(4) == 0
			purge(t, s, p)
			s.Flush() // A purge gives up on a disk that this test makes slow.
			d.mu.Lock()
			floor[i] = version[i]
			d.mu.Unlock()
		case e == nil || s.Standing(e) != Good:
			fetched := draft(nthName(i), body(i, version[i]), fmt.Sprint(i))
			fetched.Flags = version[i]
			_, _ = s.Put(fetched, 0)
		case step%3 == 0:
			revalidate(t, s, nthName(i))
		default:
			s.hit(nthName(i))
		}
		if s.write(); step%60 == 59 {
			s.sweepAll()
			s.disk.volumes[0].checkpoint()
		}
	}
	s.Close()
	if s.disk.rewrites.Load() == 0 || len(outages) < steps {
		t.Fatalf("only %d sync points and %d rewrites", len(outages), s.disk.rewrites.Load())
	}
	served := 0
	for n, o := range outages {
		if n%4 == 0 {
			delete(o.files, "index") // The segments alone must tell the same.
		}
		dir := writeFolder(t, o.files)
		s := open(t, Config{Memory: 4 * mib, Devices: disks(2*mib, dir)})
		for i := range names {
			if e := s.read(Key{Name: nthName(i)}); e != nil {
				if served++; string(e.Body) != body(i, e.Flags) || e.Flags < o.floor[i] && s.Standing(e) == Good {
					t.Fatalf("cut %d: %s has version %d, with %d acknowledged, or a wrong body", n, e.Name, e.Flags, o.floor[i])
				}
			}
		}
		s.crash()
		s.Empty()
		must(t, os.RemoveAll(dir))
	}
	if served < 5*len(outages) {
		t.Errorf("%d cuts left only %d entries", len(outages), served)
	}
}

func TestAVersion1FolderOpensWholeWhereverItsFirstRunIsCutShort(t *testing.T) {
	d := newDevice(t, writeFolder(t, readFolder(t, "testdata/format-1")))
	var outages []map[string]string
	d.atSync = func() { outages = append(outages, d.cut(0), d.cut(0.5), d.cut(1)) }
	s := open(t, Config{Devices: disks(64*mib, d.dir), hook: d.hook})
	v := s.disk.volumes[0]
	v.checkpoint()
	v.working.Lock()
	old := v.reclaimer.survey(v.log.Sealed()[0])
	v.reclaimer.rewrite(old.segment, old.live)
	torn := readFolder(t, d.dir) // The copies' labels have reached the device, and their records have not.
	torn["0000000002.log"] = string(make([]byte, len(torn["0000000002.log"])))
	v.reclaimer.retire(old)
	v.working.Unlock()
	s.Close()
	if _, left := readFolder(t, d.dir)["0000000001.seg"]; left || len(outages) < 30 {
		t.Fatalf("%d cuts; the old segment is left: %v", len(outages), left)
	}
	checkGolden(t, "torn copies", torn)
	for n, files := range outages {
		checkGolden(t, fmt.Sprint("cut ", n), files)
	}
}

// A gate is a device that can stall, or fail.
type gate struct {
	dir     string
	stalled atomic.Pointer[chan struct{}]
	failing atomic.Bool
}

func (g *gate) hook(_ disk.Op, f *os.File) error {
	if !strings.HasPrefix(f.Name(), g.dir) {
		return nil
	}
	if stall := g.stalled.Load(); stall != nil {
		<-*stall
	}
	if g.failing.Load() {
		return syscall.EIO
	}
	return nil
}

func TestAStalledReadIsAMissAndLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &gate{dir: t.TempDir()}
		s := open(t, Config{Objects: 1, Eviction: "lru", Devices: disks(64*mib, g.dir), hook: g.hook})
		fill(t, s, 0, 3, 800)
		s.Flush()
		stall, began := make(chan struct{}), Now()
		g.stalled.Store(&stall)
		if survivors(t, s, 0, 3, 800) != 1 || Now().Sub(began) != disk.Patience || !s.Stats().DiskDegraded || s.disk.volumes[0].log.Stalls() != 2 {
			t.Errorf("after %v: %+v", Now().Sub(began), s.Stats())
		}
		close(stall)
		if synctest.Wait(); survivors(t, s, 0, 3, 800) != 3 || s.Stats().DiskDegraded {
			t.Errorf("once the disk answers: %+v", s.Stats())
		}
	})
}

func TestAStalledWriteHoldsUpNeitherFillsNorPurges(t *testing.T) {
	g := &gate{dir: t.TempDir()}
	cfg := Config{Memory: 2 * mib, Eviction: "lru", Devices: disks(64*mib, g.dir), hook: g.hook}
	s := open(t, cfg)
	put(t, s, draft(target, "old", "news"))
	s.Purges.SetCursor([]byte("before"))
	s.Flush()
	stall := make(chan struct{})
	g.stalled.Store(&stall)
	fill(t, s, 0, 200, 40_000)
	purge(t, s, Purge{Kind: Name, Value: target})
	s.Purges.SetCursor([]byte("after"))
	wantStanding(t, s, target, Purged)
	if stats := s.Stats(); survivors(t, s, 190, 200, 40_000) != 10 || stats.Reserved > cfg.Memory/4 {
		t.Errorf("%+v", stats)
	}
	killed := open(t, Config{Devices: disks(64*mib, writeFolder(t, readFolder(t, g.dir)))})
	if string(killed.Purges.Cursor()) != "before" {
		t.Errorf("the cursor %q has reached the disk before its purge", killed.Purges.Cursor())
	}
	close(stall)
	s.Close()
	wantStanding(t, open(t, cfg), target, Purged)
}

func TestADeviceThatStallsAtTheStartCostsOnlyItsPart(t *testing.T) {
	const n, size = 100, 800
	for _, when := range []string{"while it is first opened", "while its index is loaded"} {
		synctest.Test(t, func(t *testing.T) {
			g := &gate{dir: t.TempDir()}
			cfg := Config{Objects: 1, Eviction: "lru", Devices: disks(16*mib, t.TempDir(), g.dir), hook: g.hook}
			s := open(t, cfg)
			fill(t, s, 0, n, size)
			s.Close()
			kept := int(s.disk.volumes[0].rows.Load())
			if when == "while it is first opened" {
				must(t, os.Remove(filepath.Join(g.dir, "format")))
			}
			stall := make(chan struct{})
			g.stalled.Store(&stall)
			s = open(t, cfg)
			if got := survivors(t, s, 0, n, size); got != kept || kept == 0 || kept == n || !s.Disk().Degraded {
				t.Errorf("%s: %d entries, want %d: %+v", when, got, kept, s.Disk())
			}
			close(stall)
			synctest.Wait()
			s.Close()
			if got := survivors(t, open(t, cfg), 0, n, size); got != kept {
				t.Errorf("%s: %d entries at the next start, want %d", when, got, kept)
			}
		})
	}
}

func TestAFastOriginLeavesNoHoles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, Config{Memory: 4 * mib, Devices: disks(256*mib, t.TempDir())})
		fill(t, s, 0, 100, 400_000)
		if s.Flush(); s.Stats().DiskEntries != 100 {
			t.Errorf("%d of 100 reached the disk", s.Stats().DiskEntries)
		}
	})
}

func TestLosingADeviceLosesOnlyItsPart(t *testing.T) {
	const n, size = 400, 800
	g, small := &gate{dir: t.TempDir()}, t.TempDir()
	cfg := Config{Objects: 1, Eviction: "lru", Devices: []Device{{small, 16 * mib}, {g.dir, 48 * mib}}, hook: g.hook}
	s := open(t, cfg)
	s.EdgeID("e7")
	fill(t, s, 0, n, size)
	s.Close()
	s = open(t, cfg)
	kept := int(s.disk.volumes[0].rows.Load())
	if survivors(t, s, 0, n, size) != n || kept < n/8 || kept > n*3/8 {
		t.Fatalf("the device with a quarter of the room has %d of %d", kept, n)
	}
	s.Close()

	without := cfg
	without.Devices = []Device{cfg.Devices[0], {filepath.Join(small, "format", "unmounted"), 48 * mib}}
	s = open(t, without)
	if d := s.Disk(); survivors(t, s, 0, n, size) != kept || !d.Degraded || d.Capacity != 16*mib || s.EdgeID("other") != "e7" {
		t.Errorf("without a device: %+v", d)
	}
	s.Close()
	s = open(t, cfg)
	if survivors(t, s, 0, n, size) != kept {
		t.Error("a device that has missed a run, and so perhaps purges, is trusted")
	}

	fill(t, s, 0, n, size)
	s.Flush()
	g.failing.Store(true)
	purge(t, s, Purge{Kind: Tag, Value: "any"})
	fill(t, s, n, 2*n, size)
	s.Flush()
	fill(t, s, 2*n, 3*n, size)
	if s.Flush(); survivors(t, s, 0, n, size) != kept || survivors(t, s, 2*n, 3*n, size) != n || !s.Stats().DiskDegraded {
		t.Errorf("with a failing device: %+v", s.Stats())
	}
}
