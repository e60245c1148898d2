// Package arena owns the memory of bodies, outside the collected heap. A buffer has counted references, and its
// bytes are used again as soon as the last is released. A Buffer value itself never is, so one that is kept too long
// can only fail to be retained.
package arena

import (
	"math/rand/v2"
	"sync/atomic"
	"testing"
)

// Poison is what freed memory is filled with in tests, where a read that comes too late must show.
const Poison = 0xDB

// Arena is safe for concurrent use.
type Arena struct {
	shards      []shard
	used, holes atomic.Int64
	ceiling     atomic.Int64
}

// New returns an arena that keeps up to slack bytes of free pages at hand, and gives the rest back to the kernel.
// Each of its shards has a lock of its own.
func New(shards int, slack int64) *Arena {
	a := &Arena{shards: make([]shard, shards)}
	for i := range a.shards {
		a.shards[i].arena, a.shards[i].slack = a, int(slack)/shards
	}
	return a
}

// SetCeiling lets the arena keep up to eight times its slack, as long as that and its buffers stay within so many
// bytes. The pages of one burst are then at hand for the next.
func (a *Arena) SetCeiling(bytes int64) {
	if a.ceiling.Load() != bytes {
		a.ceiling.Store(bytes)
	}
}

// Used is the size of the buffers that have references.
func (a *Arena) Used() int64 { return a.used.Load() }

// Holes is the size of the gaps between them that are too small to give back.
func (a *Arena) Holes() int64 { return a.holes.Load() }

// Alloc returns a buffer of n bytes, with one reference. It is not cleared.
func (a *Arena) Alloc(n int) *Buffer {
	b := a.shards[rand.IntN(len(a.shards))].alloc(roundUp(max(n, 1), granule))
	b.length = n
	b.refs.Store(1)
	return b
}

// Buffer is a run of an arena's bytes. A nil one stands for bytes on the heap, which need no references.
// Inside the package it is also a free block.
type Buffer struct {
	refs   Refs
	state  state
	length int

	region       *region
	offset, size int
	// Its neighbours in the region.
	before, after *Buffer
	// Its place among the free blocks. It is nil while the buffer is in use.
	free *links
}

// Refs counts references.
type Refs struct{ atomic.Int32 }

// Retain adds one, unless the last has been released.
func (r *Refs) Retain() bool {
	for refs := r.Load(); refs > 0; refs = r.Load() {
		if r.CompareAndSwap(refs, refs+1) {
			return true
		}
	}
	return false
}

// Overhead is the heap that a Buffer takes.
const Overhead = 64

// Bytes must not be used once the caller's reference is released.
func (b *Buffer) Bytes() []byte { return b.region.bytes[b.offset:][:b.length:b.length] }

// Size is the memory that the buffer takes. It must have a reference.
func (b *Buffer) Size() int64 {
	if b == nil {
		return 0
	}
	return int64(b.size)
}

// Retain adds a reference, unless the last has been released.
func (b *Buffer) Retain() bool { return b == nil || b.refs.Retain() }

// Release drops a reference.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	switch refs := b.refs.Add(-1); {
	case refs < 0:
		panic("arena: a buffer was released twice")
	case refs == 0:
		poison(b.Bytes())
		s := b.region.shard
		s.arena.used.Add(-int64(b.size))
		s.release(b)
	}
}

// Truncate gives back all but the first n bytes. Others who have a reference may use no more than those, nor call Bytes or Size meanwhile.
func (b *Buffer) Truncate(n int) {
	b.length = n
	if size := roundUp(max(n, 1), granule); size < b.size {
		s := b.region.shard
		s.arena.used.Add(int64(size - b.size))
		s.truncate(b, size)
	}
}

func poison(freed []byte) {
	if testing.Testing() && len(freed) > 0 {
		freed[0] = Poison
		for done := 1; done < len(freed); done *= 2 {
			copy(freed[done:], freed[:done])
		}
	}
}

func roundUp(n, step int) int { return (n + step - 1) &^ (step - 1) }
