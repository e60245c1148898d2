package arena

import (
	"bytes"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
)

func TestAFreedBufferIsPoisonedAndCannotBeRetained(t *testing.T) {
	a := New(1, 1<<20)
	b := a.Alloc(100)
	late := b.Bytes()
	copy(late, "private")
	if b.Retain(); a.Used() != 128 {
		t.Fatalf("%d bytes are in use", a.Used())
	}
	if b.Release(); string(late[:7]) != "private" {
		t.Fatal("it was freed while it had a reference")
	}
	if b.Release(); bytes.Count(late, []byte{Poison}) != len(late) {
		t.Errorf("freed memory reads %q", late)
	}
	next := a.Alloc(100)
	if &next.Bytes()[0] != &late[0] || b.Retain() {
		t.Error("the bytes should be used again, and the old buffer stay dead")
	}
}

func TestBuffersNeverOverlapAndAllMemoryComesBack(t *testing.T) {
	const slack = 1 << 20
	a := New(2, slack)
	var workers sync.WaitGroup
	for seed := range uint64(4) {
		workers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			var held [200]*Buffer
			check := func(i int) {
				if b := held[i]; b != nil && bytes.Count(b.Bytes(), []byte{byte(i)}) != len(b.Bytes()) {
					t.Errorf("a buffer of %d bytes was overwritten", len(b.Bytes()))
				}
				held[i].Release()
			}
			for range 2000 {
				i := random.IntN(len(held))
				check(i)
				held[i] = a.Alloc(min(int(4000*math.Exp(2*random.NormFloat64())), regionSize/16))
				if random.IntN(4) == 0 {
					held[i].Truncate(len(held[i].Bytes()) / 2)
				}
				copy(held[i].Bytes(), bytes.Repeat([]byte{byte(i)}, len(held[i].Bytes())))
			}
			for i := range held {
				check(i)
			}
		})
	}
	workers.Wait()
	a.Alloc(regionSize + 1).Release()
	if idle := a.shards[0].idle + a.shards[1].idle; a.Used() != 0 || idle > slack || a.Holes() != 0 {
		t.Errorf("%d bytes are in use, %d idle and %d in holes", a.Used(), idle, a.Holes())
	}
}

func TestFreePagesAreKeptOnlyBelowTheCeiling(t *testing.T) {
	const slack = 1 << 20
	a := New(1, slack)
	a.SetCeiling(6 * slack)
	if a.Alloc(4 * slack).Release(); a.shards[0].idle != 4*slack {
		t.Errorf("%d bytes of a burst are at hand", a.shards[0].idle)
	}
	if a.Alloc(5 * slack); a.shards[0].idle > slack {
		t.Errorf("%d bytes are idle beside %d in use", a.shards[0].idle, a.Used())
	}
}
