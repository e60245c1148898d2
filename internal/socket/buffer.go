package socket

import "sync"

const (
	// maxPooled keeps an unusual burst from staying in memory.
	maxPooled = 512 << 10
	// usualBatch has room for the most that a server gathers for one write, when the client keeps up.
	usualBatch = 168 << 10
)

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Buffer borrows its memory only while it holds bytes, so that idle
// connections cost none. The zero value is empty.
type Buffer struct {
	B      []byte
	borrow *[]byte
}

// Open readies B for appending.
func (b *Buffer) Open() {
	if b.borrow == nil {
		b.borrow = buffers.Get().(*[]byte)
		b.B = (*b.borrow)[:0]
	}
}

// Append adds p.
func (b *Buffer) Append(p []byte) {
	b.Open()
	if needed := len(b.B) + len(p); needed > cap(b.B) {
		// Append's own steps of a quarter would leave several times the buffer's size as garbage.
		b.B = append(make([]byte, 0, max(needed, min(4*needed, usualBatch), 2*cap(b.B))), b.B...)
	}
	b.B = append(b.B, p...)
}

// Discard drops the first n bytes.
func (b *Buffer) Discard(n int) {
	if n == len(b.B) {
		b.Release()
	} else if n > 0 {
		b.B = b.B[:copy(b.B, b.B[n:])]
	}
}

// Release empties the buffer and gives its memory back.
func (b *Buffer) Release() {
	if b.borrow != nil && cap(b.B) <= maxPooled {
		*b.borrow = b.B
		buffers.Put(b.borrow)
	}
	*b = Buffer{}
}
