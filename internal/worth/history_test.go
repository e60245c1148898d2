package worth

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestAnEmptyHistoryRemembersNothing(t *testing.T) {
	var h History
	h.Set(1, after(3))
	if h.Age(0, 1); h.Count(1) != 0 {
		t.Error("it has a count")
	}
}

func TestAHistoryRemembersNearlyAllThatFits(t *testing.T) {
	const keys = 10_000
	h := make(History, HistorySize(keys, 1<<30))
	count := func(key uint64) Count { return 1 + Count(key%uint64(maxCount)) }
	for key := range uint64(keys) {
		h.Set(key, count(key))
	}
	var wrong, invented int
	for key := range uint64(keys) {
		if h.Count(key) != count(key) {
			wrong++
		}
		if h.Count(keys+key) != 0 {
			invented++
		}
	}
	if wrong > keys/100 || invented > keys/100 {
		t.Errorf("of %d counts, %d are wrong and %d invented", keys, wrong, invented)
	}
}

func TestAFullSetForgetsTheOldestOfItsLowestCounts(t *testing.T) {
	h := make(History, setBytes)
	for key, requests := range []int{3, 1, 1, 2, 1} {
		h.Set(uint64(key+1), after(requests))
	}
	for key, want := range []int{3, 0, 1, 2, 1} {
		if got := h.Count(uint64(key + 1)).Requests(); got != want {
			t.Errorf("key %d has %d requests, want %d", key+1, got, want)
		}
	}
}

func TestAnyBytesAreAHistory(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	for range 1000 {
		h := make(History, setBytes+random.IntN(200))
		_, _ = source.Read(h) // it never fails
		key, count := random.Uint64(), 1+Count(random.IntN(int(maxCount)))
		if h.Set(key, count); h.Count(key) != count {
			t.Fatalf("count %d comes back as %d", count, h.Count(key))
		}
		if h.Set(key, 0); h.Count(key) != 0 {
			t.Fatal("a key is not forgotten")
		}
	}
}

func TestThePartsOfARoundAgeEachCountOnce(t *testing.T) {
	h := make(History, HistorySize(1000, 0))
	for key := range uint64(1000) {
		h.Set(key, Count(key)&maxCount)
	}
	before, whole := slices.Clone(h), slices.Clone(h)
	whole.Age(0, 1)
	for part := range 256 {
		h.Age(part, 256)
	}
	if !bytes.Equal(h, whole) {
		t.Error("ageing in parts differs from ageing at once")
	}
	for key := range uint64(1000) {
		if got, want := h.Count(key), before.Count(key).Aged(); got != want {
			t.Fatalf("key %d has count %d, want %d", key, got, want)
		}
	}
}

func TestAHistoryIsRoomyOnlyWhileThatIsCheap(t *testing.T) {
	for _, c := range []struct{ objects, cheap, want int64 }{
		{0, 0, 512}, {1000, 1 << 20, 16_000}, {100_000, 1 << 20, 1 << 20}, {100_000_000, 1 << 20, 300_000_000},
	} {
		if got := HistorySize(c.objects, c.cheap); int64(got) != c.want {
			t.Errorf("%d objects take %d bytes, want %d", c.objects, got, c.want)
		}
	}
}
