package arena

import "math/bits"

// links place a free block in its bin, and by age.
type links struct {
	previous, next *Buffer
	older, newer   *Buffer
	spare          *links
}

const (
	// There are 1<<subBits bins for each doubling of size.
	subBits  = 3
	binCount = 64 << subBits
)

// bins holds free blocks by size.
type bins struct {
	first    [binCount]*Buffer
	occupied [binCount / 64]uint64
}

func binOf(size int) int {
	doubling := bits.Len(uint(size)) - 1
	return doubling<<subBits | size>>(doubling-subBits)&(1<<subBits-1)
}

func (t *bins) add(b *Buffer) {
	bin := binOf(b.size)
	if b.free.next = t.first[bin]; b.free.next != nil {
		b.free.next.free.previous = b
	}
	t.first[bin] = b
	t.occupied[bin/64] |= 1 << (bin % 64)
}

func (t *bins) remove(b *Buffer) {
	bin, l := binOf(b.size), b.free
	if l.next != nil {
		l.next.free.previous = l.previous
	}
	if l.previous != nil {
		l.previous.free.next = l.next
	} else if t.first[bin] = l.next; l.next == nil {
		t.occupied[bin/64] &^= 1 << (bin % 64)
	}
}

// fitting returns one of the smallest blocks that have size bytes, or nil.
func (t *bins) fitting(size int) *Buffer {
	const tries = 4
	bin := binOf(size)
	for b, i := t.first[bin], 0; b != nil && i < tries; b, i = b.free.next, i+1 {
		if b.size >= size {
			return b
		}
	}
	for bin++; bin < binCount; bin = (bin/64 + 1) * 64 {
		if larger := t.occupied[bin/64] >> (bin % 64); larger != 0 {
			return t.first[bin+bits.TrailingZeros64(larger)]
		}
	}
	return nil
}
