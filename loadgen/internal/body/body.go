// Package body defines the bytes of every object in a page set, so that an
// origin can serve them and a client can check them without sharing any state.
package body

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
)

// A body is a run through a ring of noise, from a start that its object's ID
// picks. The length is prime, so no slice size can hide a misplaced slice.
const ringLength = 1_000_003

const chunkLength = 32 << 10

var ring = sync.OnceValue(func() []byte {
	noise := make([]byte, ringLength)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // It cannot fail.
	return noise
})

// run returns at least 1 and at most n bytes of an object from offset on.
func run(id uint64, offset int64, n int) []byte {
	rest := ring()[(id%ringLength+uint64(offset))%ringLength:]
	return rest[:min(n, len(rest))]
}

type endless uint64

func (id endless) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		n += copy(p[n:], run(uint64(id), offset+int64(n), len(p)-n))
	}
	return n, nil
}

// Open returns the body of the object with this ID and size.
func Open(id uint64, size int64) *io.SectionReader {
	return io.NewSectionReader(endless(id), 0, size)
}

var chunks = sync.Pool{New: func() any { return new([chunkLength]byte) }}

// Verify reads r to its end and reports how it differs from the object's body.
func Verify(r io.Reader, id uint64, size int64) error {
	chunk := chunks.Get().(*[chunkLength]byte)
	defer chunks.Put(chunk)
	var offset int64
	for {
		n, err := r.Read(chunk[:])
		if offset+int64(n) > size {
			return fmt.Errorf("wrong body: longer than its %d bytes", size)
		}
		for got := chunk[:n]; len(got) > 0; {
			want := run(id, offset, len(got))
			if !bytes.HasPrefix(got, want) {
				return fmt.Errorf("wrong body: differs between bytes %d and %d", offset, offset+int64(len(want)))
			}
			got, offset = got[len(want):], offset+int64(len(want))
		}
		switch {
		case errors.Is(err, io.EOF) && offset == size:
			return nil
		case errors.Is(err, io.EOF):
			return fmt.Errorf("wrong body: ends after %d of %d bytes", offset, size)
		case err != nil:
			return fmt.Errorf("after %d of %d bytes: %w", offset, size, err)
		}
	}
}
