// Package headroom says how much of an edge's memory goes to Go's runtime and not to entries. Beside a disk, the last
// megabytes of entries save only reads, which cost less than collecting a small heap for every few requests.
package headroom

// smallest is the memory that an edge needs for entries and buffers before it can spare any.
const smallest = 8 << 20

// Garbage is how much the collector may leave beyond its share of the live heap.
func Garbage(memory int64, hasDisk bool) int64 {
	const least, most = 1200 << 10, 64 << 20
	if !hasDisk {
		return least
	}
	return min(max((memory-smallest)/6, least), most)
}

// BesideDisk is what an edge with a disk sets aside for that garbage, and for what stacks and pools keep after a burst.
func BesideDisk(memory int64) int64 {
	const pools = 7 << 20
	spare := max(memory-smallest, 0)
	return min(Garbage(memory, true), spare/6) + min(spare/4, pools)
}
