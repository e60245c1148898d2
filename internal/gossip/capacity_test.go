package gossip

import (
	"slices"
	"testing"
)

func TestDisksCountOnceEveryEdgeTellsOfIts(t *testing.T) {
	edges := Members{{Capacity: 1, DiskCapacity: new(int64(100))}, {Capacity: 2, DiskCapacity: new(int64(0))}, {Capacity: 3}}
	if got, withDisks := edges.Capacities(); withDisks || !slices.Equal(got, []int64{1, 2, 3}) {
		t.Errorf("beside an edge of an earlier release, the capacities are %v", got)
	}
	if got, withDisks := edges[:2].Capacities(); !withDisks || !slices.Equal(got, []int64{101, 2}) {
		t.Errorf("the capacities are %v", got)
	}
}
