package sim

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/worth"
)

const requestCost = 64 << 10

// missesOf asks a disk alone for objects of one size, and returns how many it lacked.
func missesOf(d *disk, size int64, first, count int) (misses int) {
	for object := first; object < first+count; object++ {
		id := uint64(object)
		if d.requested(id); d.row(id) == nil {
			misses++
			d.offer(int32(object), id, size)
		}
	}
	return misses
}

// diskFor returns a disk with room for about so many objects of a size.
func diskFor(objects, size int64) *disk {
	return newDisk(objects*(size+recordOverhead), 32<<20, worth.NewScale(requestCost))
}

func TestADiskWithRoomTakesEverything(t *testing.T) {
	d := diskFor(1000, 10_000)
	if missesOf(d, 10_000, 0, 980); missesOf(d, 10_000, 0, 980) > 0 || d.written != 980*(10_000+recordOverhead) {
		t.Errorf("%d objects are held, after writing %d bytes", d.objects, d.written)
	}
}

func TestOneHitObjectsLeaveAHotSetOnDisk(t *testing.T) {
	const size, hot, once = 40_000, 1500, 2500
	d := diskFor(5000, size)
	for range 4 {
		missesOf(d, size, 0, hot)
	}
	for round := range 10 {
		missesOf(d, size, hot+round*once, once)
		if lost := missesOf(d, size, 0, hot); lost > hot/100 {
			t.Fatalf("round %d lost %d of the hot set", round, lost)
		}
	}
}

func TestAFullDiskFollowsLiveVideo(t *testing.T) {
	// Each segment is wanted by forty viewers, who are spread over the last ten.
	const size, pieces, lag = 1 << 20, 5000, 10
	d := diskFor(500, size)
	misses := 0
	for newest := range pieces {
		for range 4 {
			misses += missesOf(d, size, newest, lag)
		}
	}
	if misses > pieces*3/2 {
		t.Errorf("%d segments missed %d times", pieces, misses)
	}
}

func TestALoopLargerThanTheDiskIsNotWrittenAgainAndAgain(t *testing.T) {
	const size, loop, rounds = 10_000, 1300, 20
	d := diskFor(1000, size)
	for range rounds {
		missesOf(d, size, 0, loop)
	}
	d.written = 0
	misses := 0
	for range rounds {
		misses += missesOf(d, size, 0, loop)
	}
	if misses > loop*rounds/2 || d.written > int64(misses)*size {
		t.Errorf("%d of %d requests missed, and %d bytes were written", misses, loop*rounds, d.written)
	}
}

func TestADisksAccountsAddUp(t *testing.T) {
	for seed := range uint64(5) {
		random := rand.New(rand.NewPCG(seed, 0))
		d := newDisk(1+random.Int64N(4<<20), 1<<20, worth.NewScale(requestCost))
		for range 50_000 {
			object := random.IntN(1 << random.IntN(14))
			if missesOf(d, int64(object*7919%(1<<(object%20))), object, 1); random.IntN(20) == 0 {
				d.remove(uint64(object))
			}
			if d.used > d.capacity {
				t.Fatalf("seed %d: %d bytes are used of %d", seed, d.used, d.capacity)
			}
		}
		var histogram worth.Histogram
		used, objects := int64(0), 0
		for _, s := range append(d.full, d.open) {
			for _, r := range s.rows {
				if used += r.size; d.row(r.id) == r {
					histogram.Add(d.rank(r), r.class, +1)
					objects++
				}
			}
		}
		if used != d.used || objects != d.objects || histogram != d.histogram {
			t.Errorf("seed %d: the segments have %d objects in %d bytes, but the disk counts %d in %d", seed, objects, used, d.objects, d.used)
		}
	}
}

func withDisk(placement, evict string) Config {
	return Config{
		Placement: placement, Eviction: evict, EvictionOptions: eviction.Options{RequestBytes: requestCost, HopPrice: 0.05},
		Edges: 4, Arrival: Random, Skip: 3000, Cache: CacheSize{Unit: Bytes, Percent: 1}, Disk: CacheSize{Unit: Bytes, Percent: 8},
	}
}

func TestDisksMissAndWriteLessThanShardedLRU(t *testing.T) {
	trace := Draw(smallSet(), 6000, 0.8, 1)
	plain := withDisk("url-hash", "lru")
	plain.PlainDisk = true
	covey, lru := run(t, trace, withDisk("", "")), run(t, trace, plain)
	if covey.OriginRatio > 0.7*lru.OriginRatio || covey.ByteOriginRatio > lru.ByteOriginRatio || covey.DiskWrites > 0.5*lru.DiskWrites {
		t.Errorf("with disks: %+v\nLRU: %+v", covey, lru)
	}
	if covey.DiskHitRatio <= 0 || covey.DiskHitRatio >= covey.HitRatio {
		t.Errorf("%v of requests are from disk, and %v are hits", covey.DiskHitRatio, covey.HitRatio)
	}
}

func TestThePlacerKnowsWhatEitherTierHolds(t *testing.T) {
	trace := Draw(smallSet(), 3000, 0.8, 1)
	c, err := newCluster(trace, withDisk("", ""))
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range trace.steps {
		c.replay(s)
	}
	for i, o := range trace.objects {
		object, held := int32(i), false
		for _, e := range c.edges {
			onDisk := c.onDisk(e, object)
			if e.held.has(object) != (onDisk || e.resident.has(object)) || onDisk && e.spare.has(object) {
				t.Fatalf("edge %s is confused about object %d", e.id, i)
			}
			held = held || e.held.has(object) && !e.spare.has(object)
		}
		if c.placer.Cached(o.id) != held {
			t.Fatalf("object %d is held: %v, but the placer says otherwise", i, held)
		}
	}
}

func TestADiskNeedsBytesAndALivePolicy(t *testing.T) {
	objects := withDisk("", "")
	objects.Cache = fivePercent
	for want, config := range map[string]Config{"must count bytes": objects, "cannot have a disk": withDisk("", "opt")} {
		if err := config.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
