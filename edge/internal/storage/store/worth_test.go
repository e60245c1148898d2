package store

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// request is a client's: a miss is fetched. It reports whether it was a hit.
func request(s *Store, i, size int) bool {
	hit := s.hit(nthName(i))
	if !hit && s.Admits(nameID(nthName(i)), int64(size), 0) {
		_, _ = s.Put(draft(nthName(i), nthBody(i, size)), 0)
	}
	return hit
}

func requestAll(s *Store, from, to, size int) (hits int) {
	for i := from; i < to; i++ {
		if request(s, i, size) {
			hits++
		}
		if i%8 == 0 {
			s.write()
		}
	}
	return hits
}

func TestAFullDiskKeepsWhatIsWantedAndWritesLittleElseAcrossARestart(t *testing.T) {
	const hot, size = 300, 8000
	cfg := Config{Memory: mib, Devices: disks(4*mib, t.TempDir())}
	s := open(t, cfg)
	for range 4 {
		requestAll(s, 0, hot, size)
	}
	if requestAll(s, 1000, 1150, size); s.Stats().DiskWrites < hot+140 {
		t.Errorf("a disk with room has taken %d of %d", s.Stats().DiskWrites, hot+150)
	}
	s.Close()
	s = open(t, cfg)
	for round := range 3 {
		requestAll(s, 2000+700*round, 2700+700*round, size) // more than the disk holds
		if hits := requestAll(s, 0, hot, size); hits < hot*95/100 {
			t.Errorf("after scan %d, %d of %d wanted objects are left", round, hits, hot)
		}
	}
	if writes := s.Stats().DiskWrites; writes > 700 {
		t.Errorf("2,100 objects that were wanted once caused %d writes", writes)
	}
	for range 3 {
		requestAll(s, 9000, 9020, size)
	}
	s.Flush()
	for i := 9000; i < 9020; i++ {
		recorded := false
		s.eachStripe(func(st *stripe) { recorded = st.recorded(Key{}.address(nameID(nthName(i)))) })
		if !recorded {
			t.Fatalf("%s has become popular, and is not on disk", nthName(i))
		}
	}
}

func revalidate(t *testing.T, s *Store, name string) {
	t.Helper()
	e := s.Load(Key{Name: name})
	if e == nil {
		t.Fatalf("%s is gone", name)
	}
	defer e.Release()
	d := e.Draft()
	d.FetchBegan = tick()
	d.Head = fmt.Appendf(nil, "Date:%d\n", d.FetchBegan)
	put(t, s, d)
}

func TestARevalidationWritesNoBodyAndOutlastsTheBodysSegment(t *testing.T) {
	for _, size := range []int{8000, 2 * smallRecord} {
		cfg := Config{Memory: mib, Devices: disks(4*mib, t.TempDir())}
		s := open(t, cfg)
		fill(t, s, 0, 1, size)
		s.Flush()
		before := s.disk.writtenBytes.Load()
		for range 5 {
			revalidate(t, s, nthName(0))
			s.Flush()
		}
		if written := s.disk.writtenBytes.Load() - before; written > 5*500 {
			t.Errorf("five revalidations of %d bytes wrote %d", size, written)
		}
		head := string(s.read(Key{Name: nthName(0)}).Head)
		s.crash()
		s = open(t, cfg)
		for range 8 {
			s.hit(nthName(0))
		}
		s.Flush()
		v := s.disk.volumes[0]
		v.working.Lock()
		v.reclaimFirst(t)
		v.working.Unlock()
		s.Close()
		s = open(t, cfg)
		if e := s.read(Key{Name: nthName(0)}); e == nil || string(e.Head) != head || string(e.Body) != nthBody(0, size) {
			t.Errorf("the entry of %d bytes did not come through whole", size)
		}
	}
}

// reclaimFirst writes all of the oldest segment again.
func (v *volume) reclaimFirst(t *testing.T) {
	s := v.reclaimer.survey(v.log.Sealed()[0])
	if len(s.live) != 1 {
		t.Errorf("%d records depend on the segment", len(s.live))
	}
	v.reclaimer.rewrite(s.segment, s.live)
	v.reclaimer.retire(s)
}

func TestALargeBodyIsStreamedUntilItIsHot(t *testing.T) {
	const size = 2 * mib
	cfg := Config{Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	fill(t, s, 0, 1, size)
	s.Close()
	s = open(t, cfg)
	e := s.Load(Key{Name: nthName(0)})
	var most int64
	var got bytes.Buffer
	watch := writerFunc(func(p []byte) (int, error) {
		most = max(most, s.budget.bodies.Used())
		return got.Write(p)
	})
	s.Close() // A download outlasts that.
	must(t, s.WriteBody(watch, e, 0, e.Size()))
	if e.Release(); !e.Streamed() || most > 4*disk.PieceSize || got.String() != nthBody(0, size) {
		t.Errorf("streamed: %v, with %d bytes resident", e.Streamed(), most)
	}
	s = open(t, cfg)
	for range 3 {
		s.hit(nthName(0))
		s.Flush()
	}
	if s.Get(e.Key) == nil {
		t.Error("a hot body is not in memory, which has room")
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestAPagesObjectsLieTogether(t *testing.T) {
	s := open(t, Config{stripes: 4, Devices: disks(64*mib, t.TempDir(), t.TempDir())})
	for _, v := range s.disk.volumes {
		v.working.Lock()
	}
	for i := range 60 {
		_, err := s.Put(draft(nthName(i), "body"), uint64(i%6+1))
		must(t, err)
	}
	for _, v := range s.disk.volumes {
		v.working.Unlock()
	}
	s.Flush()
	var pages []uint64
	for _, v := range s.disk.volumes {
		for _, seg := range v.log.Segments() {
			v.walk(seg, func(l diskLabel, _ disk.Place, _ int64) { pages = append(pages, l.page) })
		}
	}
	if runs := slices.Compact(slices.Clone(pages)); len(pages) != 60 || len(runs) != 6 {
		t.Errorf("the pages lie as %v", pages)
	}
}

func TestATagPurgeReadsNoLabelsUntilManyHaveGathered(t *testing.T) {
	s := open(t, Config{Memory: 4 * mib, Devices: disks(64*mib, t.TempDir())})
	fill(t, s, 0, 500, 64, "kept")
	fill(t, s, 500, 510, 64, "gone")
	s.Flush()
	purge(t, s, Purge{Kind: Tag, Value: "gone"})
	if s.sweeper.sweepMemory(); survivors(t, s, 0, 510, 64) != 500 || s.disk.labelsRead.Load() != 0 {
		t.Errorf("%d labels were read", s.disk.labelsRead.Load())
	}
	const purges = 1000
	var flood []Purge
	for i := range purges {
		flood = append(flood, Purge{Kind: Tag, Value: fmt.Sprint(i)})
	}
	if purge(t, s, flood...); s.disk.labelsRead.Load() > purges*510/20 || survivors(t, s, 0, 510, 64) != 500 {
		t.Errorf("%d purges read %d labels", purges, s.disk.labelsRead.Load())
	}
}

func TestAnEvictedBodyCountsUntilItsLastReaderHasFinished(t *testing.T) {
	s := open(t, Config{Memory: 4 * mib, Eviction: "lru"})
	fill(t, s, 0, 1, mib)
	e := s.Load(Key{Name: nthName(0)})
	if s.Stats().Reserved != 0 {
		t.Error("a body is charged twice while the store has it")
	}
	fill(t, s, 1, 100, 100_000)
	if stats := s.Stats(); s.Get(e.Key) != nil || string(e.Body) != nthBody(0, mib) || stats.Bytes > 3*mib || s.Alloc(mib+mib/2) != nil {
		t.Errorf("an evicted body is not charged, or is overwritten: %+v", stats)
	}
	if e.Release(); s.Stats().Reserved != 0 || e.Retain() || s.WriteBody(new(bytes.Buffer), e, 0, 1) == nil {
		t.Errorf("it can still be had, and %d bytes stay charged", s.Stats().Reserved)
	}
}

func TestAnEntryLargerThanAStripeIsKept(t *testing.T) {
	s := open(t, Config{Memory: 16 * mib, stripes: 16, Eviction: "lru"})
	fill(t, s, 0, 2000, 8000)
	fill(t, s, 2000, 2001, 2*mib)
	if stats := s.Stats(); survivors(t, s, 2000, 2001, 2*mib) != 1 || stats.Bytes+stats.Tables > 16*mib || stats.Entries < 1200 {
		t.Errorf("%+v", stats)
	}
}
