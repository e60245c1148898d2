package store

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

func TestAStalledDeviceLeavesTheOthersTheirQueues(t *testing.T) {
	const size = 40_000
	g := &gate{dir: t.TempDir()}
	s := open(t, Config{Memory: 2 * mib, Eviction: "lru", Devices: disks(64*mib, t.TempDir(), g.dir), hook: g.hook})
	sound, stalled, stall := s.disk.volumes[0], s.disk.volumes[1], make(chan struct{})
	g.stalled.Store(&stall)
	defer close(stall)
	for i := 0; !stalled.stalled(); i++ {
		fill(t, s, i, i+1, size)
	}
	sound.writeQueue()
	before := sound.rows.Load()
	for i := range 20 {
		put(t, s, draft("a.test/"+strconv.Itoa(i), nthBody(i, size)))
		sound.writeQueue()
	}
	if sound.rows.Load() == before {
		t.Error("the sound device is no longer written")
	}
}

func TestADeviceThatHasMissedARunIsEmptiedThoughTheEdgeKeepsNoID(t *testing.T) {
	kept, missing := t.TempDir(), t.TempDir()
	s := open(t, Config{Devices: disks(64*mib, kept, missing)})
	fill(t, s, 0, 40, 80)
	s.Close()
	s = open(t, Config{Devices: disks(64*mib, kept)})
	for i := range 40 {
		purge(t, s, Purge{Kind: Name, Value: nthName(i)})
	}
	s.Close()
	if n := survivors(t, open(t, Config{Devices: disks(64*mib, kept, missing)}), 0, 40, 80); n > 0 {
		t.Errorf("%d purged entries are back", n)
	}
}

func TestADeviceThatWasGivenUpStartsEmpty(t *testing.T) {
	cfg := Config{Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	put(t, s, draft(target, "old"))
	s.Flush()
	s.disk.volumes[0].lose(syscall.EIO)
	purge(t, s, Purge{Kind: Name, Value: target})
	s.Close()
	wantStanding(t, open(t, cfg), target, Purged)
}

func TestOfTwoDevicesRecordsOfOneKeyTheLaterIsServed(t *testing.T) {
	for older := range 2 {
		dirs := []string{t.TempDir(), t.TempDir()}
		s := open(t, Config{Devices: disks(64*mib, dirs...)})
		putOn := func(number int, body string) {
			page := uint64(1)
			for s.disk.volumeFor(0, page).number != number {
				page++
			}
			_, err := s.Put(draft(target, body), page)
			must(t, err)
			s.Flush()
		}
		putOn(older, "old")
		unmarked := readFolder(t, dirs[older])
		putOn(1-older, "new")
		s.crash() // as if before the older record's mark was written
		dirs[older] = writeFolder(t, unmarked)
		s = open(t, Config{Devices: disks(64*mib, dirs...)})
		for range 2 {
			if e := s.read(Key{Name: target}); e == nil || string(e.Body) != "new" || s.Stats().DiskEntries != 1 {
				t.Errorf("with the older on device %d, it reads as %+v", older, e)
			}
		}
	}
}

func TestAnAddedDeviceIsFilledBeforeAFullOneIsReclaimed(t *testing.T) {
	const size = 8000
	cfg := Config{Memory: 4 * mib, Devices: disks(2*mib, t.TempDir())}
	s := open(t, cfg)
	requestAll(s, 0, 400, size)
	s.Close()
	cfg.Devices = append(cfg.Devices, Device{t.TempDir(), 4 * mib})
	s = open(t, cfg)
	s.Flush()
	held, rewrites := s.Stats().DiskEntries, s.disk.rewrites.Load()
	requestAll(s, 1000, 1300, size)
	if s.Flush(); s.Stats().DiskEntries < held+290 || s.disk.rewrites.Load() > rewrites+20 {
		t.Errorf("%d entries became %d, with %d rewrites", held, s.Stats().DiskEntries, s.disk.rewrites.Load()-rewrites)
	}
}

func TestPurgesGiveUpADeviceWhoseReadsHang(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stall := make(chan struct{})
		s := open(t, Config{Memory: mib, Devices: disks(64*mib, t.TempDir()), hook: func(op disk.Op, _ *os.File) error {
			if op == disk.Read {
				<-stall
			}
			return nil
		}})
		put(t, s, draft(target, "old", "0"))
		s.Flush()
		answers := time.AfterFunc(10*time.Minute, func() { close(stall) })
		for i := range 200 {
			purge(t, s, Purge{Kind: Tag, Value: strconv.Itoa(i)})
		}
		if !answers.Stop() {
			t.Fatal("the purges have waited for the device")
		}
		close(stall)
		wantStanding(t, s, target, Purged)
	})
}

func TestAQuotaBelowTheLimitDoesNotFreezeTheCache(t *testing.T) {
	var exceeded atomic.Bool
	s := open(t, Config{Devices: disks(4*mib, t.TempDir()), hook: func(op disk.Op, f *os.File) error {
		if op == disk.Write && exceeded.Load() && strings.HasPrefix(filepath.Base(f.Name()), "0") {
			return syscall.EDQUOT
		}
		return nil
	}})
	requestAll(s, 0, 100, 8000)
	s.Flush()
	log := s.disk.volumes[0].log
	oldest := log.Segments()[0]
	exceeded.Store(true)
	fill(t, s, 100, 101, 8000)
	if s.Flush(); slices.Contains(log.Segments(), oldest) {
		t.Error("no room was made for the next try")
	}
}

func TestAMemoryOnlyBodyNeedsNoReferenceThoughItCameInABuffer(t *testing.T) {
	s := open(t, Config{MemoryOnly: func(*Entry) bool { return true }})
	d, buffer := draft(target, ""), s.Alloc(8000)
	copy(buffer.Bytes(), nthBody(1, 8000))
	d.SetBuffer(buffer)
	e := put(t, s, d)
	d.Release()
	if s.Remove(e); string(e.Body) != nthBody(1, 8000) || s.budget.bodies.Used() != 0 {
		t.Error("its body went with the buffer, or has kept that")
	}
}

func TestASlowDeviceWithManyMarksToWriteIsNotGivenUpAtTheStart(t *testing.T) {
	const n, size = 40, 80
	synctest.Test(t, func(t *testing.T) {
		cfg := Config{Devices: disks(64*mib, t.TempDir())}
		s := open(t, cfg)
		for range 2 { // The start finds both records of each name, and marks the first.
			fill(t, s, 0, n, size)
			s.Flush()
		}
		s.crash()
		cfg.hook = func(op disk.Op, f *os.File) error {
			if op == disk.Write && filepath.Ext(f.Name()) == ".log" {
				time.Sleep(startPatience / 10)
			}
			return nil
		}
		began := Now()
		s = open(t, cfg)
		if took := Now().Sub(began); took <= 2*startPatience || survivors(t, s, 0, n, size) != n {
			t.Errorf("after %v: %+v", took, s.Disk())
		}
	})
}
