package sizing

import "github.com/covey-cdn/covey/loadgen/sim"

const (
	// An object on disk takes indexBytes of memory, and the index may have maxIndex of that.
	indexBytes, maxIndex = 20, 0.4
	// fromMemory is the share of the hits that need no read.
	fromMemory = 0.5
)

// OnDisk is a cluster that keeps its cache on disks. The sizes are of all edges together.
type OnDisk struct {
	Memory, Disk int64
	Edges        int
	// Single is one cache of those sizes.
	Single sim.Result
}

// findOnDisk sizes the disk to be enough by itself, and then the memory in front of it.
func findOnDisk(single func(memory, disk int64) (sim.Result, error), need Need, traffic Traffic, edge Edge) (d OnDisk, err error) {
	// A disk refuses an object that would take much of it, and spends some bytes on each.
	plenty := 4 * min(traffic.Bytes+int64(traffic.Objects)<<10, largest/4)
	d.Disk, d.Single, err = least(plenty, func(disk int64) (sim.Result, error) { return single(smallest, disk) }, need.isMet)
	if err != nil {
		return d, err
	}
	index := int64(d.Single.DiskObjects) * indexBytes
	besideIndex := func(memory int64) (sim.Result, error) { return single(max(memory-index, 1), d.Disk) }
	d.Memory, d.Single, err = least(max(need.Memory+index, int64(float64(index)/maxIndex)), besideIndex, func(r sim.Result) bool {
		return float64(index) <= maxIndex*float64(r.CacheSize+index) && r.DiskHitRatio <= (1-fromMemory)*r.HitRatio && need.isMet(r)
	})
	d.Edges = edge.count(d.Memory, d.Disk, traffic)
	return d, err
}
