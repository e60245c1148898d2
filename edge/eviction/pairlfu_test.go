package eviction

import (
	"testing"
	"time"
)

// requestRange asks for n keys from first on, for one page.
func (c *unitCache) requestRange(first uint64, n int, page uint64) (hits int) {
	for key := first; key < first+uint64(n); key++ {
		if c.held[key] {
			hits++
		}
		c.request(key, page)
	}
	return hits
}

func (c *unitCache) repeat(times int, first uint64, n int, page uint64) {
	for range times {
		c.requestRange(first, n, page)
	}
}

func TestPairLFUOutlastsAScanButKeepsTheNewest(t *testing.T) {
	c := newUnitCache(t, "pair-lfu", 100)
	c.repeat(5, 0, 100, 0)
	for key := uint64(1000); key < 2000; key++ {
		if c.request(key, 0); !c.held[key] {
			t.Fatalf("key %d was refused at once", key)
		}
	}
	if hits := c.requestRange(0, 100, 0); hits < 95 {
		t.Errorf("%d of 100 popular objects are left", hits)
	}
}

func TestPairLFUKeepsAPageTogether(t *testing.T) {
	const page, laggard = 1, 99
	for _, laggardPage := range []uint64{0, page} {
		c := newUnitCache(t, "pair-lfu", 100)
		c.repeat(3, laggard, 1, laggardPage)
		c.repeat(6, 0, 49, page)
		c.repeat(4, 1000, 50, 0)
		c.repeat(5, 2000, 10, 0)
		if c.held[laggard] != (laggardPage == page) {
			t.Errorf("asked for page %d, the least requested object is held: %v", laggardPage, c.held[laggard])
		}
	}
}

func TestPairLFUIsNotFilledByAPopularPagesOneOffs(t *testing.T) {
	c := newUnitCache(t, "pair-lfu", 100)
	c.repeat(5, 500, 60, 2)
	for view := range uint64(50) {
		c.requestRange(0, 20, 1)
		c.requestRange(1000+view*5, 5, 1)
	}
	if hits := c.requestRange(500, 60, 2); hits != 60 {
		t.Errorf("the other page has %d of its 60 objects", hits)
	}
}

func TestPairLFURanksACopyByItsInterval(t *testing.T) {
	const key = 500
	for interval, kept := range map[time.Duration]bool{0: false, 50 * time.Second: true, 200 * time.Second: false} {
		c := newUnitCache(t, "pair-lfu", 100)
		for i := range uint64(1000) {
			c.add(Access{Key: i % 100, Size: 1, Now: time.Duration(i) * time.Second})
		}
		c.add(Access{Key: key, Size: 1, Interval: interval})
		c.requestRange(1000, 50, 0)
		if c.held[key] != kept {
			t.Errorf("among objects asked for every 100s, a copy with interval %v is held: %v", interval, !kept)
		}
	}
}

// The run is long enough for the weights to be rescaled several times.
func TestPairLFUFollowsChangingPopularity(t *testing.T) {
	c := newUnitCache(t, "pair-lfu", 20)
	for phase := range uint64(20) {
		c.repeat(300, phase*100, 18, phase)
		if hits := c.requestRange(phase*100, 18, phase); hits != 18 {
			t.Fatalf("phase %d: %d of 18 hits", phase, hits)
		}
	}
}

func TestPairLFUSoonGivesUpWhatFallsSilent(t *testing.T) {
	c := newUnitCache(t, "pair-lfu", 100)
	c.repeat(200, 0, 100, 1)
	c.repeat(10, 1000, 90, 2)
	if hits := c.requestRange(1000, 90, 2); hits != 90 {
		t.Errorf("%d of 90 hits after ten views of the new page", hits)
	}
}

func TestPairLFUWidensItsWindowForRecency(t *testing.T) {
	c := newUnitCache(t, "pair-lfu", 200)
	hits := 0
	for key := uint64(100); key < 20_000; key++ {
		c.requestRange(1<<20+key%190, 1, 0)
		c.requestRange(key, 1, 0)
		if again := c.requestRange(key-4, 1, 0); key >= 19_000 {
			hits += again
		}
	}
	if hits < 900 {
		t.Errorf("%d of 1000 quick repeats hit", hits)
	}
}

func TestPairLFUVictimAgeIsTheTimeBetweenRequests(t *testing.T) {
	c := newUnitCache(t, "pair-lfu", 50)
	now := time.Duration(0)
	for i := range uint64(20_000) {
		now += time.Second
		c.add(Access{Key: i % 50, Size: 1, Now: now})
	}
	if age := c.VictimAge(now); age < 45*time.Second || age > 55*time.Second {
		t.Errorf("victim age %v, want about 50s", age)
	}
}
