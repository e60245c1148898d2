package store

import (
	"fmt"
	"testing"
)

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
