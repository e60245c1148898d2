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

func begin(buf *buffer, now store.Time, size int64, ids ...uint64) *batch {
	sizes, allowance := make([]int64, len(ids)), buf.budget
	for i := range sizes {
		sizes[i] = size
	}
	return buf.Begin("e2", ids, sizes, &allowance, now)
}

func sized(n int) *store.Entry { return &store.Entry{Body: make([]byte, n)} }

func held(buf *buffer, id uint64) int {
	entries, _ := buf.Get(id)
	return len(entries)
}

func count(c prometheus.Counter) float64 {
	var m dto.Metric
	_ = c.Write(&m)
	return m.GetCounter().GetValue()
}

func TestRequestsWaitForAPullUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		buf := newBuffer(1<<20, nil)
		pull := begin(buf, start, 10, 1, 2)
		if again := begin(buf, start, 10, 1, 2); len(again.Objects) != 0 {
			t.Errorf("a second view asks for %v again", again.Objects)
		}
		got := map[uint64]chan int{1: make(chan int, 1), 2: make(chan int, 1)}
		for id, entries := range got {
			go func() {
				buf.Await(t.Context(), id)
				entries <- held(buf, id)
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
	buf := newBuffer(2*(1000+overhead), nil)
	pull := begin(buf, start, 1000, 1, 2)
	pull.Put(1, sized(1000), start)
	pull.Put(2, sized(900), start)
	pull.End(nil)
	if crowded := begin(buf, start, 1000, 3); len(crowded.Objects) != 0 {
		t.Error("a new pull has displaced a copy that its view has yet to ask for")
	}
	buf.Served(1)
	if later := begin(buf, start, 1000, 3); len(later.Objects) != 1 || held(buf, 2) == 0 {
		t.Error("the copy that has been used should have made way")
	}
	buf.Sweep(start.Add(bufferLife))
	if m := buf.metrics; count(m.pulledBytes) != 1900 || count(m.unusedBytes) != 900 || count(m.unusedObjects) != 1 || buf.used != 0 {
		t.Errorf("%v of %v bytes were unused, and %d are still reserved", count(m.unusedBytes), count(m.pulledBytes), buf.used)
	}
}

func TestCopyLeavesWithTheLastViewThatWantedIt(t *testing.T) {
	buf := newBuffer(1<<20, nil)
	begin(buf, start, 10, 1).Put(1, sized(10), start)
	begin(buf, start, 10, 1)
	for left := 1; left >= 0; left-- {
		if buf.Served(1); held(buf, 1) != left {
			t.Errorf("with %d views to come, the buffer has %d copies", left, held(buf, 1))
		}
	}
}

func TestBudgetHoldsWhateverArrives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const budget = 8 << 10
		buf, now, ids := newBuffer(budget, nil), start, rapid.Uint64Range(1, 6)
		pulls := []*batch{begin(buf, now, 0)}
		t.Repeat(map[string]func(*rapid.T){
			"begin": func(t *rapid.T) {
				pulls = append(pulls, begin(buf, now, rapid.Int64Range(0, 3000).Draw(t, "size"), rapid.SliceOfN(ids, 1, 4).Draw(t, "ids")...))
			},
			"put": func(t *rapid.T) {
				pulls[rapid.IntRange(0, len(pulls)-1).Draw(t, "pull")].Put(ids.Draw(t, "id"), sized(rapid.IntRange(0, 9000).Draw(t, "size")), now)
			},
			"end":   func(t *rapid.T) { pulls[rapid.IntRange(0, len(pulls)-1).Draw(t, "pull")].End(nil) },
			"serve": func(t *rapid.T) { buf.Served(ids.Draw(t, "id")) },
			"drop":  func(t *rapid.T) { buf.Drop(ids.Draw(t, "id")) },
			"wait":  func(*rapid.T) { now = now.Add(bufferLife / 3); buf.Sweep(now) },
			"": func(t *rapid.T) {
				var charged, bodies int64
				for _, o := range buf.objects {
					charged, bodies = charged+o.charge, bodies+o.bytes
				}
				if bodies > charged || charged != buf.used || buf.used > budget {
					t.Fatalf("bodies %d, charged %d, used %d", bodies, charged, buf.used)
				}
			},
		})
	})
}

func TestABodyStaysUntilTheTierAndItsReadersHaveFinished(t *testing.T) {
	memory, buf, entry := arena.New(1, 0), newBuffer(1<<20, nil), new(store.Entry)
	entry.SetBuffer(memory.Alloc(1000))
	begin(buf, start, 1000, 1).Put(1, entry, start)
	entry.Release()
	entries, _ := buf.Get(1)
	if !entries[0].Retain() {
		t.Fatal("the body went with the transfer's reference")
	}
	if buf.Served(1); memory.Used() == 0 {
		t.Fatal("the body was freed under its reader")
	}
	if entries[0].Release(); memory.Used() != 0 || entries[0].Retain() {
		t.Errorf("%d bytes are left", memory.Used())
	}
}
