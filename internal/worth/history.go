package worth

import (
	"encoding/binary"
	"math/bits"
)

// History remembers the counts of objects that are not on disk, in two bytes each: a tag and a count. A key may sit
// in one set of cells, and when that is full the lowest count is forgotten. Any bytes are a valid History, so it can
// be saved and read back as it is. An empty one remembers nothing.
type History []byte

const (
	cellBytes, setCells = 2, 4
	setBytes            = cellBytes * setCells
	cellCountMask       = 1<<CountBits - 1
)

// HistorySize is the size of a History for a disk that holds so many objects, in bytes. It is larger, for each
// object, as long as it stays within cheap bytes.
func HistorySize(objects, cheap int64) int {
	const least, most = 3, 16 // bytes for each object
	return int(max(least*objects, min(most*objects, cheap), 64*setBytes) / setBytes * setBytes)
}

func (h History) set(key uint64) (set []byte, tag uint16) {
	key = (key ^ key>>32) * 0x9e3779b97f4a7c15
	key = (key ^ key>>29) * 0xbf58476d1ce4e5b9
	i, _ := bits.Mul64(key, uint64(len(h)/setBytes))
	return h[i*setBytes:][:setBytes], uint16(key>>8) &^ cellCountMask
}

// Count returns what is remembered of a key.
func (h History) Count(key uint64) Count {
	if len(h) < setBytes {
		return 0
	}
	set, tag := h.set(key)
	for ; len(set) > 0; set = set[cellBytes:] {
		if cell := binary.LittleEndian.Uint16(set); cell&^cellCountMask == tag {
			return Count(cell & cellCountMask)
		}
	}
	return 0
}

// Set remembers a key's count. With 0 it forgets the key.
func (h History) Set(key uint64, count Count) {
	if len(h) < setBytes {
		return
	}
	set, tag := h.set(key)
	at, known := 0, false
	for i := 0; i < setBytes && !known; i += cellBytes {
		known = binary.LittleEndian.Uint16(set[i:])&^cellCountMask == tag
		if known || set[i]&cellCountMask <= set[at]&cellCountMask {
			at = i
		}
	}
	if known || count > 0 {
		// The newest comes first, so that of equal counts the oldest is forgotten.
		copy(set[cellBytes:], set[:at])
		binary.LittleEndian.PutUint16(set, tag|uint16(count&maxCount))
	}
}

// Age ages one of so many equal parts.
func (h History) Age(part, parts int) {
	cells := len(h) / cellBytes
	for i := cells * part / parts; i < cells*(part+1)/parts; i++ {
		low := &h[i*cellBytes]
		*low = *low&^cellCountMask | byte(Count(*low&cellCountMask).Aged())
	}
}
