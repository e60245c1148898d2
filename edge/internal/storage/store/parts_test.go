package store

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

func TestTableAgreesWithAMap(t *testing.T) {
	memory, random := arena.New(1, 0), rand.New(rand.NewPCG(1, 0))
	var rows table
	want := map[disk.Place]address{}
	for step := range 20_000 {
		p := disk.Place(random.IntN(600))
		a, present := want[p]
		if present != (rows.at(a, p) != nil) {
			t.Fatalf("at step %d, place %d should be present: %v", step, p, present)
		}
		if growing := step/2000%2 == 0; present && (!growing || step%4 == 0) {
			rows.remove(a, p, memory)
			delete(want, p)
		} else if !present && growing {
			want[p] = address{id: uint64(p/3+1) * 0x9e3779b97f4a7c15 >> shardBits, part: uint64(p), slice: p%7 == 0}
			rows.add(want[p], newRow(want[p], p, 0, 0), memory)
		}
	}
	for a, r := range rows.all(0) {
		if a.id != want[r.place()].id {
			t.Errorf("place %d has the ID %x", r.place(), a.id)
		}
		delete(want, r.place())
	}
	if len(want) > 0 {
		t.Errorf("%d rows are lost", len(want))
	}
}

func TestRulesAreForgottenOnlyOnceSwept(t *testing.T) {
	var r rules
	r.init(0)
	early := draft(target, "", "unpurged")
	add := func(i int) bool { return r.add(rule{Tag, fmt.Sprint(i), nil, cut{hard: tick()}}) }
	n := 0
	for add(n) {
		n++
	}
	if !r.pass(early, early.FetchBegan) {
		t.Fatal("an entry that no rule matches is refused, though none is forgotten")
	}
	r.markSwept(r.gen.Load())
	if !add(n) || !add(n+1) || r.pass(early, early.FetchBegan) || !r.pass(early, tick()) {
		t.Error("a fetch from before the forgotten rules must be refused, unless a peer has vetted it since")
	}
}
