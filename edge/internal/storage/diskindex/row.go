// Package diskindex says where on a device each record lies, in sixteen bytes a record. It does no I/O and takes no
// lock: the store guards each table.
package diskindex

import (
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/internal/worth"
)

// A Row is the index's sixteen bytes for a record on disk. It is a hint: the record's own name and mark decide a hit.
// Checkpoints hold rows as they are.
//
//	Key:  the ID less its shard (56 bits), Tracked (1), the count (7)
//	Info: the place (42), the class (7), the tag (12), the other flags (3)
type Row struct{ Key, Info uint64 }

const (
	// RowBytes is the size of a row.
	RowBytes = 16
	// ShardBits is how many leading bits of an ID choose its table, and so are not in its row.
	ShardBits = 8
)

// A Flag is one bit of a row.
type Flag uint8

// The flags.
const (
	Soft     Flag = 1 << iota // purged softly, whether or not the mark has been written yet
	HasSpare                  // another edge may have a spare copy
	Detached                  // the body is in an earlier record
	Tracked                   // the coordinator has a row for it too

	infoFlags    = 3
	tagBits      = 12
	classShift   = infoFlags + tagBits
	placeShift   = classShift + worth.ClassBits
	countMask    = 1<<worth.CountBits - 1
	trackedInKey = 1 << worth.CountBits
)

var _ [64 - placeShift - disk.PlaceBits]struct{} // A place must fit.

// NewRow returns a row without flags.
func NewRow(a Address, p disk.Place, class worth.Class, count worth.Count) Row {
	return Row{a.ID<<ShardBits | uint64(count), uint64(p)<<placeShift | uint64(class)<<classShift | a.Tag()<<infoFlags}
}

// ID returns the ID, given the shard of the row's table.
func (r Row) ID(shard int) uint64 { return uint64(shard)<<(64-ShardBits) | r.Key>>ShardBits }
func (r Row) isOf(id uint64) bool { return r.Key>>ShardBits == id<<ShardBits>>ShardBits }

// Count says how often the record has been requested.
func (r Row) Count() worth.Count { return worth.Count(r.Key & countMask) }

// Place is where the record begins.
func (r Row) Place() disk.Place { return disk.Place(r.Info >> placeShift) }

// Class is the record's size, rounded up.
func (r Row) Class() worth.Class { return worth.Class(r.Info >> classShift & (1<<worth.ClassBits - 1)) }

// Tag is that of the record's address.
func (r Row) Tag() uint64 { return r.Info >> infoFlags & (1<<tagBits - 1) }

// SetCount replaces the count.
func (r *Row) SetCount(c worth.Count) { r.Key = r.Key&^countMask | uint64(c) }

// Has reports whether a flag is set.
func (r Row) Has(flag Flag) bool {
	if flag == Tracked {
		return r.Key&trackedInKey != 0
	}
	return r.Info&uint64(flag) != 0
}

// Set sets a flag if the condition holds.
func (r *Row) Set(flag Flag, condition bool) {
	switch {
	case !condition:
	case flag == Tracked:
		r.Key |= trackedInKey
	default:
		r.Info |= uint64(flag)
	}
}

// An Address is what the index knows of a key: the ID of its name, and a hash of the rest.
type Address struct {
	ID, Part uint64
	Slice    bool
}

// Tag tells the variants of a name apart. If two share one, as two of three do for one name in 1,400, the later
// replaces the earlier on disk.
func (a Address) Tag() uint64 { return (a.ID ^ a.Part) * 0x9e3779b97f4a7c15 >> (64 - tagBits) }
