package store

import (
	"fmt"
	"slices"
	"testing"
)

func TestIndexReportsAnIDOnceForBothTiers(t *testing.T) {
	var x index
	x.init()
	held := &heldIDs{ids: map[uint64]bool{}}
	x.listener = held
	e, newer := pack(draft(target, "one")), pack(draft(target, "two"))
	sl := slot{part: e.part(), first: true}
	for i, step := range []func(){
		func() { x.replace(nil, e) }, func() { x.setSlot(e.id, sl) }, func() { x.replace(e, newer) }, func() { x.replace(newer, nil) },
	} {
		if step(); !held.ids[e.id] {
			t.Fatalf("not held after step %d", i)
		}
	}
	if x.removeSlot(e.id, sl); len(held.ids)+len(held.faults) > 0 || x.stats != (Stats{}) {
		t.Errorf("left: %+v, %+v", held, x.stats)
	}
}

func TestQueueCountsABatchUntilItIsDone(t *testing.T) {
	a, b, c := pack(draft("s/a", "")), pack(draft("s/b", "")), pack(draft("s/c", ""))
	q := queue{limit: 2 * a.charge(), unwritten: map[uint64][]*Entry{}}
	if !q.add(a) || !q.add(b) || q.add(c) {
		t.Fatal("the queue does not hold just two")
	}
	batch := q.take(1)
	if !slices.Equal(batch, []*Entry{a}) || q.unwritten[a.id] == nil || q.add(c) {
		t.Fatal("an entry that is being written has ceased to count")
	}
	if q.done(batch); q.unwritten[a.id] != nil || !q.add(c) {
		t.Error("a written entry still counts")
	}
}

func TestRulesAreForgottenOnlyOnceSwept(t *testing.T) {
	var r rules
	r.init(0)
	early := pack(draft(target, "", "unpurged"))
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
