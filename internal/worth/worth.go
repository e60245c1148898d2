// Package worth decides what a disk keeps. An object is worth its requests, at the price of what a hit saves for
// each byte of room, as in memory. The worthiest objects that fill most of the disk set a bar: a miss is written if
// it is above the bar, and so is an object whose segment is reclaimed. The edge's store and the simulator run this
// same code, which does no I/O and reads no clock.
package worth

import (
	"math"
	"slices"
)

// The widths of a Count and a Class.
const (
	CountBits = 7
	ClassBits = 7
)

// Class is a size rounded up, in steps of an eighth.
type Class uint8

var classSizes = func() (sizes [1 << ClassBits]int64) {
	const smallest = 384
	for i := range sizes {
		sizes[i] = int64(smallest * math.Pow(1.125, float64(i)))
	}
	return sizes
}()

// ClassOf returns the smallest class that holds size bytes, or the largest.
func ClassOf(size int64) Class {
	i, _ := slices.BinarySearch(classSizes[:], size)
	return Class(min(i, len(classSizes)-1))
}

// Size is the most bytes that an object of the class takes.
func (c Class) Size() int64 { return classSizes[c] }

// Rank orders objects by worth. None has rank 0, so a bar of 0 admits everything.
type Rank uint8

// Ranks is one more than the highest rank.
const Ranks = 128

// Scale ranks objects. It never changes.
type Scale struct {
	ranks [1 << ClassBits][1 << CountBits]Rank
}

// requestShare is the part of a request's cost that a disk weighs. Memory already favours small objects, and a disk
// that did so as much would fetch more bytes than an LRU.
const requestShare = 0.4

// NewScale returns the scale for an origin at which a request costs as much as requestBytes of body.
func NewScale(requestBytes int64) *Scale {
	price := func(size int64) float64 { return 1 + requestShare*float64(requestBytes)/float64(size) }
	// The ranks between the first and the last are spread over all that an object can be worth.
	least, most := levels[1], mostRequests*price(classSizes[0])
	perDoubling := (Ranks - 3) / math.Log2(most/least)
	s := new(Scale)
	for class, size := range classSizes {
		for count := range maxCount + 1 {
			worth := max(levels[count.level()]*price(size), least)
			s.ranks[class][count] = 1 + Rank(perDoubling*math.Log2(worth/least))
			if count.level() == topLevel {
				s.ranks[class][count] = Ranks - 1 // It may have had any number of requests.
			}
		}
	}
	return s
}

// Rank returns the rank of an object whose record has a size of the class.
func (s *Scale) Rank(count Count, class Class) Rank { return s.ranks[class][count] }

// keep is the share of a disk that the objects above the bar may fill. Reclaiming frees the rest.
const keep = 0.7

// Histogram holds the bytes on disk, by rank.
type Histogram [Ranks]int64

// Add counts an object in (+1) or out (-1).
func (h *Histogram) Add(rank Rank, class Class, sign int64) {
	const meanOfClass = 0.94
	h[rank] += sign * int64(meanOfClass*float64(class.Size()))
}

// Bar returns the rank that an object must exceed to deserve room on a full disk. Equals are all above it or none
// is, so a disk that is too small for a loop of requests keeps the part that it has.
func (h *Histogram) Bar(capacity int64) Rank {
	room := int64(keep * float64(capacity))
	for rank := Ranks - 1; rank > 0; rank-- {
		if room -= h[rank]; room < 0 {
			return Rank(rank)
		}
	}
	return 0
}

// Reclaim returns which segment to reclaim, counting from the oldest of those that are full. Worthy tells what share
// of a segment is above the bar, and would be written again. Segments before the one returned go to the young end
// of the ring as they are, which costs no write.
func Reclaim(segments int, worthy func(segment int) float64) (victim int) {
	const candidates, cheapEnough = 8, 0.4
	least := math.Inf(1)
	// Past the candidates, it looks on only to spare what is above the bar.
	for i := 0; i < segments && (i < candidates || least > MaxRewritten); i++ {
		share := worthy(i)
		if share <= cheapEnough {
			return i
		}
		if share < least {
			victim, least = i, share
		}
	}
	return victim
}

// MaxRewritten is the most of a reclaimed segment that is written again, so that reclaiming always frees room.
const MaxRewritten = 0.9
