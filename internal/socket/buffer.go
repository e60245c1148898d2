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
	b.grow(len(p))
	b.B = append(b.B, p...)
}

// grow makes room for n more bytes. Append's own steps of a quarter would leave several times the buffer's size as garbage.
func (b *Buffer) grow(n int) {
	b.Open()
	if needed := len(b.B) + n; needed > cap(b.B) {
		b.B = append(make([]byte, 0, roomFor(needed)), b.B...)
	}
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

func roomFor(needed int) int {
	if needed > usualBatch {
		return needed + needed/2
	}
	return min(4*needed, usualBatch)
}
