package edge

import (
	"testing"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
)

func TestUncacheableLapses(t *testing.T) {
	const key, neighbour = 1<<40 + 7, 1<<41 + 7
	a := attempt{edge: &Edge{uncacheable: lossy.New[store.Time](1)}}
	a.Now = store.Now()
	a.edge.uncacheable.Put(key, a.Now.Add(time.Minute))
	a.edge.uncacheable.Delete(neighbour)
	remembered := a.marked(key) && !a.marked(neighbour)
	if a.Now = a.Now.Add(time.Minute); !remembered || a.marked(key) {
		t.Error("a key must be remembered alone, and only for a while")
	}
}
