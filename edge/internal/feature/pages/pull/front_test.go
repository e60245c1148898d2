package pull

import (
	"io"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"pgregory.net/rapid"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const start store.Time = 1

func begin(tier *Tier, now store.Time, size int64, ids ...uint64) *Pull {
	sizes, allowance := make([]int64, len(ids)), tier.budget
	for i := range sizes {
		sizes[i] = size
	}
	return tier.Begin("e2", ids, sizes, &allowance, now)
}

func sized(n int) *store.Entry { return &store.Entry{Body: make([]byte, n)} }

func held(tier *Tier, id uint64) int {
	entries, _ := tier.Get(id)
	return len(entries)
}

func count(c prometheus.Counter) float64 {
	var m dto.Metric
	_ = c.Write(&m)
	return m.GetCounter().GetValue()
}

func TestRequestsWaitForAPullUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tier := New(1<<20, nil)
		pull := begin(tier, start, 10, 1, 2)
		if again := begin(tier, start, 10, 1, 2); len(again.Objects) != 0 {
			t.Errorf("a second view asks for %v again", again.Objects)
		}
		got := map[uint64]chan int{1: make(chan int, 1), 2: make(chan int, 1)}
		for id, entries := range got {
			go func() {
				tier.Await(t.Context(), id)
				entries <- held(tier, id)
			}()
		}
		synctest.Wait()
		pull.Put(1, sized(10), start)
		if synctest.Wait(); <-got[1] != 1 || len(got[2]) != 0 {
			t.Error("the request for the object that came, and it alone, should have been answered")
		}
		if pull.End(io.ErrUnexpectedEOF); <-got[2] != 0 {
			t.Error("an object that never came has entries")
		}
	})
}

func TestAwaitedCopiesStayAndUnusedOnesAreCounted(t *testing.T) {
	tier := New(2*(1000+overhead), nil)
	pull := begin(tier, start, 1000, 1, 2)
	pull.Put(1, sized(1000), start)
	pull.Put(2, sized(900), start)
	pull.End(nil)
	if crowded := begin(tier, start, 1000, 3); len(crowded.Objects) != 0 {
		t.Error("a new pull has displaced a copy that its view has yet to ask for")
	}
	tier.Served(1)
	if later := begin(tier, start, 1000, 3); len(later.Objects) != 1 || held(tier, 2) == 0 {
		t.Error("the copy that has been used should have made way")
	}
	tier.Sweep(start.Add(Life))
	if m := tier.metrics; count(m.pulledBytes) != 1900 || count(m.unusedBytes) != 900 || count(m.unusedObjects) != 1 || tier.used != 0 {
		t.Errorf("%v of %v bytes were unused, and %d are still reserved", count(m.unusedBytes), count(m.pulledBytes), tier.used)
	}
}

func TestCopyLeavesWithTheLastViewThatWantedIt(t *testing.T) {
	tier := New(1<<20, nil)
	begin(tier, start, 10, 1).Put(1, sized(10), start)
	begin(tier, start, 10, 1)
	for left := 1; left >= 0; left-- {
		if tier.Served(1); held(tier, 1) != left {
			t.Errorf("with %d views to come, the tier has %d copies", left, held(tier, 1))
		}
	}
}

func TestBudgetHoldsWhateverArrives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const budget = 8 << 10
		tier, now, ids := New(budget, nil), start, rapid.Uint64Range(1, 6)
		pulls := []*Pull{begin(tier, now, 0)}
		t.Repeat(map[string]func(*rapid.T){
			"begin": func(t *rapid.T) {
				pulls = append(pulls, begin(tier, now, rapid.Int64Range(0, 3000).Draw(t, "size"), rapid.SliceOfN(ids, 1, 4).Draw(t, "ids")...))
			},
			"put": func(t *rapid.T) {
				pulls[rapid.IntRange(0, len(pulls)-1).Draw(t, "pull")].Put(ids.Draw(t, "id"), sized(rapid.IntRange(0, 9000).Draw(t, "size")), now)
			},
			"end":   func(t *rapid.T) { pulls[rapid.IntRange(0, len(pulls)-1).Draw(t, "pull")].End(nil) },
			"serve": func(t *rapid.T) { tier.Served(ids.Draw(t, "id")) },
			"drop":  func(t *rapid.T) { tier.Drop(ids.Draw(t, "id")) },
			"wait":  func(*rapid.T) { now = now.Add(Life / 3); tier.Sweep(now) },
			"": func(t *rapid.T) {
				var charged, bodies int64
				for _, o := range tier.objects {
					charged, bodies = charged+o.charge, bodies+o.bytes
				}
				if bodies > charged || charged != tier.used || tier.used > budget {
					t.Fatalf("bodies %d, charged %d, used %d", bodies, charged, tier.used)
				}
			},
		})
	})
}

func TestABodyStaysUntilTheTierAndItsReadersHaveFinished(t *testing.T) {
	memory, tier, entry := arena.New(1, 0), New(1<<20, nil), new(store.Entry)
	entry.SetBuffer(memory.Alloc(1000))
	begin(tier, start, 1000, 1).Put(1, entry, start)
	entry.Release()
	entries, _ := tier.Get(1)
	if !entries[0].Retain() {
		t.Fatal("the body went with the transfer's reference")
	}
	if tier.Served(1); memory.Used() == 0 {
		t.Fatal("the body was freed under its reader")
	}
	if entries[0].Release(); memory.Used() != 0 || entries[0].Retain() {
		t.Errorf("%d bytes are left", memory.Used())
	}
}
