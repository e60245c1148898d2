package placement

import (
	"reflect"
	"testing"
	"time"
)

func TestSourcesAreFewAndDropWhatThePageNoLongerLoads(t *testing.T) {
	const doc, local, shared, rare, uncached = 1, 2, 3, 4, 5
	p, err := New("url-hash", Options{})
	if err != nil {
		t.Fatal(err)
	}
	p.SetEdges([]Edge{{ID: "a", Capacity: 100}, {ID: "b", Capacity: 100}, {ID: "c", Capacity: 100}})
	p.Link(doc, doc, local, shared, rare, uncached)
	for _, held := range []struct {
		edge   string
		object uint64
	}{{"b", doc}, {"b", local}, {"a", local}, {"b", shared}, {"c", shared}, {"c", rare}} {
		p.Inserted(held.edge, held.object, 7)
	}
	want := []Source{{Edge: "c", Objects: []uint64{shared, rare}, Sizes: []int64{7, 7}}}
	if got := p.Sources(doc, "a"); !reflect.DeepEqual(got, want) {
		t.Errorf("sources %v, want %v", got, want)
	}
	for second := range 300 {
		p.Tick(time.Duration(second) * time.Second)
		p.View(doc, 1)
		p.Link(doc, doc, rare)
	}
	want = []Source{{Edge: "c", Objects: []uint64{rare}, Sizes: []int64{7}}}
	if got := p.Sources(doc, "a"); !reflect.DeepEqual(got, want) {
		t.Errorf("five minutes after a deployment: sources %v, want %v", got, want)
	}
}
