package front

import (
	"math/bits"
	"sync"
)

// A page's pulled bodies are needed for a moment, and would be a good part of an edge's garbage. So they lie in
// buffers that are used again.
const smallestBuffer, largestBuffer = 512, 32 << 10

// buffers has a pool for each multiple of smallestBuffer, of which Room uses four to each doubling.
var buffers [largestBuffer/smallestBuffer + 1]sync.Pool

// Room is the memory that the tier takes for a body.
func Room(size int64) int64 {
	if size > largestBuffer {
		return size
	}
	step := max(int64(1)<<bits.Len64(uint64(size))/8, smallestBuffer)
	return (size + step - 1) / step * step
}

// takeBuffer returns nil for a body that is too large.
func takeBuffer(size int64) *[]byte {
	if size > largestBuffer {
		return nil
	}
	if buffer, reused := buffers[Room(size)/smallestBuffer].Get().(*[]byte); reused {
		return buffer
	}
	return new(make([]byte, Room(size)))
}

// A Loan keeps the bodies of an object's entries from being overwritten. Returning it is optional: they then stay
// as they are for good, and are left to the collector. A nil one has no bodies.
type Loan struct {
	tier *Tier
	// readers counts the tier too, while the object is in it. The tier's lock guards both.
	readers int
	buffers []*[]byte
}

// Return says that nothing reads the bodies any more.
func (l *Loan) Return() {
	if l != nil {
		l.tier.mu.Lock()
		defer l.tier.mu.Unlock()
		l.release()
	}
}

func (l *Loan) release() {
	if l.readers--; l.readers == 0 {
		for _, buffer := range l.buffers {
			buffers[len(*buffer)/smallestBuffer].Put(buffer)
		}
		l.buffers = nil
	}
}
