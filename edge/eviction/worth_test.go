package eviction

import (
	"slices"
	"testing"
)

const kib = 1 << 10

func appraiser(capacity, requestBytes int64) Appraiser {
	return newPairLFU(Options{Capacity: capacity, RequestBytes: requestBytes, HopPrice: 0.1}).(Appraiser)
}

// fillWith adds keys from first on, each requested so many times, and returns the victims.
func fillWith(p Policy, first, count uint64, size int64, requests int) (victims []uint64) {
	for key := first; key < first+count; key++ {
		victims = p.Add(Access{Key: key, Size: size}, victims)
		for range requests - 1 {
			p.Touch(Access{Key: key})
		}
	}
	return victims
}

func TestRequestBytesMoveTheBalanceToSmallObjects(t *testing.T) {
	for requestBytes, smallStay := range map[int64]bool{0: false, 64 * kib: true} {
		p := appraiser(1000*kib, requestBytes)
		fillWith(p, 1, 100, kib, 1)
		victims := fillWith(p, 1000, 20, 100*kib, 3)
		if stayed := !slices.ContainsFunc(victims, func(key uint64) bool { return key < 1000 }); stayed != smallStay {
			t.Errorf("at %d bytes a request, the victims are %v", requestBytes, victims)
		}
	}
}

func TestSpareCopyTakesFreeRoomAndGivesWayToFirstCopies(t *testing.T) {
	p, spare := appraiser(1000*kib, 0), Access{Key: 1, Size: 100 * kib, Spare: true, PassedAs: 1}
	if p.Wants(spare) {
		t.Error("a copy is wanted of what nobody has asked for")
	}
	for range 5 {
		p.Passed(spare)
	}
	if !p.Wants(spare) || len(p.Add(spare, nil)) != 0 {
		t.Fatal("an empty cache has no room for a copy")
	}
	if victims := fillWith(p, 100, 10, 100*kib, 1); !slices.Equal(victims, []uint64{1}) {
		t.Errorf("the victims are %v, want the copy, whose five hops are worth less than a miss", victims)
	}
}

func TestSpareCopyDisplacesOnlyWhatIsWorthLess(t *testing.T) {
	p, spare := appraiser(1000*kib, 0), Access{Key: 1, Size: 100 * kib, Spare: true, PassedAs: 1}
	fillWith(p, 100, 10, 100*kib, 2)
	hops := 0
	for ; !p.Wants(spare); hops++ {
		p.Passed(spare)
	}
	if hops < 15 || hops > 20 {
		t.Errorf("the copy is wanted after %d hops, want about the 20 that two misses are worth", hops)
	}
	for range 5 {
		p.Passed(spare)
	}
	if victims := p.Add(spare, nil); len(victims) != 1 || victims[0] == 1 {
		t.Errorf("the victims are %v, want one first copy", victims)
	}
}

func TestRefusalsCannotKeepNewTrafficOutForGood(t *testing.T) {
	p := appraiser(1000*kib, 0)
	fillWith(p, 1, 12, 100*kib, 8)
	refused := 0
	for key := uint64(100); !p.Admits(Access{Key: key, Size: 100 * kib}); key++ {
		refused++
	}
	if refused == 0 || refused > 50 {
		t.Errorf("%d newcomers were refused, want a few capacities' worth at most", refused)
	}
	if !p.Admits(Access{Key: 999, Size: kib}) {
		t.Error("a small object was refused")
	}
}

func TestALargeObjectDoesNotDisplaceItsLike(t *testing.T) {
	const size, held = 100 << 10, 100
	c := newPairLFU(Options{Capacity: held * size}).(*pairLFU)
	for key := range uint64(held + 1) {
		c.Add(Access{Key: key, Size: size}, nil)
	}
	if newcomer := (Access{Key: 1000, Size: size}); c.Admits(newcomer) || !c.Admits(newcomer) {
		t.Error("it should take a second request to displace objects that have had one")
	}
}
