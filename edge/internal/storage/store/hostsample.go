package store

import (
	"cmp"
	"iter"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// hostSamples is about the most labels that DiskByHost reads.
const hostSamples = 512

// A pick is a record in a sample, with the size of its class and the bytes of such classes that it stands for.
type pick struct {
	spot          disk.Spot
	class, weight int64
}

// DiskByHost estimates what each host takes of the disks. The index has no names, so it reads the labels of a sample,
// and yields the host of each with the bytes that it stands for. It waits for the devices as long as they take.
func DiskByHost(s *Store) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		var used int64
		for _, v := range s.disk.volumes {
			used += v.log.Used()
		}
		for _, v := range s.disk.volumes {
			for _, p := range v.pickBySize(used/hostSamples + 1) {
				if !v.usable() || v.stalled() {
					break
				}
				if host, bytes, ok := p.read(); ok && !yield(host, bytes) {
					return
				}
			}
		}
	}
}

// pickBySize lays the records end to end, in the index's order, and picks the one at every stride bytes.
func (v *volume) pickBySize(stride int64) (picks []pick) {
	passed := stride / 2
	for shard := range v.tables {
		v.store.stripeOfShard(shard).locked(func() {
			for _, r := range v.tables[shard].All(shard) {
				class := r.Class().Size()
				// The volume may have grown since the stride was chosen.
				if passed += class; passed >= stride && len(picks) < 2*hostSamples {
					picks = append(picks, pick{v.log.Locate(r.Place()), class, passed - passed%stride})
					passed %= stride
				}
			}
		})
	}
	return picks
}

// read fails if the record has been reclaimed meanwhile.
func (p pick) read() (host string, bytes int64, ok bool) {
	if p.spot.Segment == nil {
		return "", 0, false
	}
	b, unread := p.spot.Label()
	label, malformed := decodeDiskLabel(b)
	if cmp.Or(unread, malformed) != nil {
		return "", 0, false
	}
	// A class is a size rounded up. An old label has no size to correct that by.
	if bytes = p.weight; label.size > 0 {
		bytes = int64(float64(p.weight) * min(float64(label.size+usualFront)/float64(p.class), 1))
	}
	host, _, _ = strings.Cut(label.Name, "/")
	return host, bytes, true
}
