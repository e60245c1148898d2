package lossy

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
)

type triple struct {
	a, b uint64
	odd  bool
}

func forgets[V comparable](t *testing.T, first, second V) {
	t.Helper()
	table := New[V](8)
	want := func(id uint64, value V, found bool) {
		t.Helper()
		if got, ok := table.Get(id); got != value || ok != found {
			t.Errorf("%T: Get(%d) = %v, %t; want %v, %t", value, id, got, ok, value, found)
		}
	}
	var zero V
	want(0, zero, false)
	table.Put(1, first)
	table.Put(2, first)
	want(1, first, true)
	table.Put(9, second)
	want(1, zero, false)
	want(2, first, true)
	if got, owner := table.Peek(1); got != second || owner != 9 {
		t.Errorf("%T: Peek(1) = %v, %d", zero, got, owner)
	}
	if table.Delete(1) || !table.Delete(9) || table.Delete(9) {
		t.Errorf("%T: only the first Delete of the slot's owner should succeed", zero)
	}
	want(9, zero, false)
	if n := testing.AllocsPerRun(10, func() { table.Put(3, first); table.Get(3); table.Delete(3) }); n != 0 {
		t.Errorf("%T: %v allocations", zero, n)
	}
}

func TestForgetsOnCollision(t *testing.T) {
	forgets(t, struct{}{}, struct{}{})
	forgets(t, uint32(5), uint32(6))
	forgets(t, triple{1, 2, true}, triple{3, 4, false})
	forgets(t, new("one"), new("two"))
}

func TestRefusesHiddenPointers(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("a table of values with strings was made")
		}
	}()
	New[struct{ name string }](1)
}

func TestNeverGivesAnothersValue(t *testing.T) {
	table := New[triple](1)
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() {
			id, value := rand.Uint64(), triple{a: rand.Uint64(), b: rand.Uint64()}
			for range 20000 {
				table.Put(id, value)
				if got, found := table.Get(id); found && got != value {
					t.Errorf("got %v, want %v", got, value)
				}
			}
		})
	}
	all.Wait()
}

func TestOneDeleteWins(t *testing.T) {
	table := New[struct{}](1)
	for id := range uint64(200) {
		table.Put(id, struct{}{})
		var wins atomic.Int32
		var all sync.WaitGroup
		for range 4 {
			all.Go(func() {
				if table.Delete(id) {
					wins.Add(1)
				}
			})
		}
		if all.Wait(); wins.Load() != 1 {
			t.Fatalf("%d deletions succeeded", wins.Load())
		}
	}
}
