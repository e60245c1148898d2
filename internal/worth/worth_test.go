package worth

import (
	"math/rand/v2"
	"testing"
)

func after(requests int) (c Count) {
	for range requests {
		c = c.Requested()
	}
	return c
}

func TestACountCountsRequestsUpToItsLimit(t *testing.T) {
	for n := range 100 {
		if got, want := after(n).Requests(), min(n, mostRequests); got != want {
			t.Errorf("%d requests count as %d, want %d", n, got, want)
		}
	}
}

func TestEveryCountRisesWithRequestsAndFadesToNothing(t *testing.T) {
	for c := range maxCount + 1 {
		if next := c.Requested(); next > maxCount || next <= c && c != maxCount {
			t.Errorf("a request takes count %d to %d", c, next)
		}
		if c >= 2 && (c.Requested() < (c-2).Requested() || c.Aged() < (c-2).Aged()) {
			t.Errorf("count %d is overtaken by the level below", c)
		}
		faded := c
		for range 8 {
			faded = faded.Aged()
		}
		if faded != 0 {
			t.Errorf("count %d is %d after eight silent rounds", c, faded)
		}
	}
}

func TestOnlySilenceLowersACount(t *testing.T) {
	var steady Count
	for range 5 {
		steady = steady.Requested().Aged()
	}
	if steady.Requests() != 5 {
		t.Errorf("a request in each of five rounds counts as %d", steady.Requests())
	}
	if burst := after(1000).Aged().Aged(); burst >= after(1) {
		t.Errorf("a burst still counts %d after a silent round, and a newcomer %d", burst, after(1))
	}
}

func TestAClassIsTheSmallestThatHoldsASize(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 10_000 {
		size := random.Int64N(1 << random.IntN(31))
		if c := ClassOf(size); c.Size() < size || c > 0 && (c-1).Size() >= size {
			t.Fatalf("%d bytes have class %d, of %d", size, c, c.Size())
		}
	}
	if c := ClassOf(1 << 50); c != 1<<ClassBits-1 {
		t.Errorf("a petabyte has class %d", c)
	}
}

func TestRanksRiseWithRequestsAndFallWithSize(t *testing.T) {
	for _, cost := range []int64{0, 1, 64 << 10, 1 << 30} {
		s := NewScale(cost)
		for class := range Class(1 << ClassBits) {
			for c := range maxCount + 1 {
				rank := s.Rank(c, class)
				if rank == 0 || rank >= Ranks || c > 0 && rank < s.Rank(c-1, class) || class > 0 && rank > s.Rank(c, class-1) {
					t.Fatalf("cost %d: count %d of class %d has rank %d", cost, c, class, rank)
				}
			}
			if s.Rank(after(2), class) <= s.Rank(after(1), class) {
				t.Fatalf("cost %d: a second request gains class %d nothing", cost, class)
			}
		}
		if s.Rank(after(100), ClassOf(1<<30)) <= s.Rank(after(5), 0) {
			t.Errorf("cost %d: small objects can keep a large favourite out", cost)
		}
	}
}

func TestTheCostOfARequestFavoursSmallObjects(t *testing.T) {
	small, large := ClassOf(1<<10), ClassOf(1<<20)
	if s := NewScale(64 << 10); s.Rank(after(1), small) <= s.Rank(after(3), large) {
		t.Error("a small object is worth no more than a large one")
	}
	if s := NewScale(0); s.Rank(after(1), small) != s.Rank(after(1), large) {
		t.Error("size matters though requests are free")
	}
}

func TestTheBarIsTheLowestThatLeavesRoomToReclaim(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 1000 {
		var h Histogram
		lowest := random.IntN(Ranks - 1)
		for range random.IntN(200) {
			h.Add(Rank(1+lowest+random.IntN(Ranks-1-lowest)), Class(random.IntN(40)), +1)
		}
		capacity := random.Int64N(2 << 20)
		bar, room := h.Bar(capacity), int64(keep*float64(capacity))
		var above int64
		for _, bytes := range h[bar+1:] {
			above += bytes
		}
		if above > room || bar > 0 && above+h[bar] <= room {
			t.Fatalf("bar %d has %d bytes above it and %d at it, with room for %d", bar, above, h[bar], room)
		}
	}
}

func TestAHistogramCountsOutWhatItCountedIn(t *testing.T) {
	var h Histogram
	for _, sign := range []int64{+1, -1} {
		for class := range Class(1 << ClassBits) {
			h.Add(7, class, sign)
		}
	}
	if h != (Histogram{}) {
		t.Errorf("%d bytes are left", h[7])
	}
}

func TestReclaimPrefersAnOldSegmentWithLittleToWriteAgain(t *testing.T) {
	for _, c := range []struct {
		shares []float64
		want   int
	}{
		{[]float64{1}, 0},
		{[]float64{0.3, 0}, 0},
		{[]float64{0.9, 0.6, 0.2, 0}, 2},
		{[]float64{0.9, 0.6, 0.6, 0.8}, 1},
		{[]float64{1, 1, 1, 1, 1, 1, 1, 0.8, 0}, 7},
		{[]float64{1, 1, 1, 1, 1, 1, 1, 1, 1, 0.8, 0}, 9},
	} {
		if got := Reclaim(len(c.shares), func(i int) float64 { return c.shares[i] }); got != c.want {
			t.Errorf("of %v, segment %d is reclaimed, want %d", c.shares, got, c.want)
		}
	}
}
