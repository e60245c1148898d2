package diskindex

import (
	"math/rand/v2"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

func TestTableAgreesWithAMap(t *testing.T) {
	memory, random := arena.New(1, 0), rand.New(rand.NewPCG(1, 0))
	var rows Table
	want := map[disk.Place]Address{}
	for step := range 20_000 {
		p := disk.Place(random.IntN(600))
		a, present := want[p]
		if present != (rows.At(a, p) != nil) {
			t.Fatalf("at step %d, place %d should be present: %v", step, p, present)
		}
		if growing := step/2000%2 == 0; present && (!growing || step%4 == 0) {
			rows.Remove(a, p, memory)
			delete(want, p)
		} else if !present && growing {
			want[p] = Address{ID: uint64(p/3+1) * 0x9e3779b97f4a7c15 >> ShardBits, Part: uint64(p), Slice: p%7 == 0}
			rows.Add(want[p], NewRow(want[p], p, 0, 0), memory)
		}
	}
	for a, r := range rows.All(0) {
		if a.ID != want[r.Place()].ID {
			t.Errorf("place %d has the ID %x", r.Place(), a.ID)
		}
		delete(want, r.Place())
	}
	if len(want) > 0 {
		t.Errorf("%d rows are lost", len(want))
	}
}
