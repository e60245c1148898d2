package arena

import (
	"os"
	"sync"
)

const (
	granule    = 64
	regionSize = 32 << 20
)

var (
	pageSize = os.Getpagesize()
	// leastIdle is the smallest free block that is worth a system call to give back.
	leastIdle = 4 * pageSize
)

type state uint8

const (
	inUse state = iota
	// A resident block is free, and has its pages: to use it costs no fault.
	resident
	// An absent block is free, and is whole pages that the kernel has.
	absent
)

// A shard cuts buffers from its regions by best fit. Free neighbours in the same state are joined.
type shard struct {
	arena *Arena
	slack int

	mu               sync.Mutex
	resident, absent bins
	// The resident blocks that are not holes, by when they were freed.
	oldest, newest *Buffer
	idle           int
	spareLinks     *links
}

func (s *shard) alloc(size int) *Buffer {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.arena.used.Add(int64(size))
	if block := s.resident.fitting(size); block != nil {
		return s.take(block, size)
	}
	pages := roundUp(size, pageSize)
	block := s.absent.fitting(pages)
	if block == nil {
		r := mapRegion(s, max(pages, regionSize))
		block = &Buffer{region: r, size: len(r.bytes)}
		s.list(block, absent)
	}
	b := s.take(block, pages)
	b.region.populate(b.offset, pages)
	if size < pages {
		s.free(b.cutAt(size), resident)
	}
	s.trim()
	return b
}

// take makes a new buffer of the start of a free block.
func (s *shard) take(block *Buffer, size int) *Buffer {
	was := block.state
	s.unlist(block)
	b := &Buffer{region: block.region, offset: block.offset, size: size}
	join(block.before, b)
	if block.size == size {
		join(b, block.after)
		block.before, block.after = nil, nil
		return b
	}
	block.offset, block.size = block.offset+size, block.size-size
	join(b, block)
	s.list(block, was)
	return b
}

func join(before, after *Buffer) {
	if before != nil {
		before.after = after
	}
	if after != nil {
		after.before = before
	}
}

// cutAt shortens b, and returns the rest as a block that is not yet free.
func (b *Buffer) cutAt(size int) *Buffer {
	rest := &Buffer{region: b.region, offset: b.offset + size, size: b.size - size}
	b.size = size
	join(rest, b.after)
	join(b, rest)
	return rest
}

func (s *shard) release(b *Buffer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free(b, resident)
	s.trim()
}

func (s *shard) truncate(b *Buffer, size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free(b.cutAt(size), resident)
	s.trim()
}

func (s *shard) free(b *Buffer, as state) {
	if before := b.before; before != nil && before.state == as {
		s.unlist(before)
		before.absorb(b)
		b = before
	}
	if after := b.after; after != nil && after.state == as {
		s.unlist(after)
		b.absorb(after)
	}
	if as == resident || b.size < len(b.region.bytes) { // An empty region is left to be unmapped.
		s.list(b, as)
	}
}

func (b *Buffer) absorb(next *Buffer) {
	b.size += next.size
	join(b, next.after)
	next.before, next.after = nil, nil
}

// trim gives back the pages that have been free the longest, since blocks that traffic has a use for are soon taken.
func (s *shard) trim() {
	below := int(s.arena.ceiling.Load()-s.arena.used.Load()) / len(s.arena.shards)
	for allowed := min(max(below, s.slack), 8*s.slack); s.idle > allowed; {
		block, wanted := s.oldest, s.idle-allowed+s.slack/8
		s.unlist(block)
		end := (block.offset + block.size) &^ (pageSize - 1)
		start := roundUp(max(block.offset, end-max(wanted, leastIdle)), pageSize)
		if end < block.offset+block.size {
			s.list(block.cutAt(end-block.offset), resident)
		}
		pages := block
		if start > block.offset {
			pages = block.cutAt(start - block.offset)
			s.list(block, resident)
		}
		pages.region.discard(start, end-start)
		s.free(pages, absent)
	}
}

// isHole is false for a small block of whole pages, which may be all that keeps two absent ones apart.
func (b *Buffer) isHole() bool { return b.size < leastIdle && (b.offset|b.size)&(pageSize-1) != 0 }

func (s *shard) list(b *Buffer, as state) {
	if b.state, b.free = as, s.spareLinks; b.free == nil {
		b.free = new(links)
	}
	s.spareLinks, *b.free = b.free.spare, links{}
	if as == absent {
		s.absent.add(b)
		return
	}
	if s.resident.add(b); b.isHole() {
		s.arena.holes.Add(int64(b.size))
		return
	}
	if b.free.older = s.newest; s.newest == nil {
		s.oldest = b
	} else {
		s.newest.free.newer = b
	}
	s.newest, s.idle = b, s.idle+b.size
}

func (s *shard) unlist(b *Buffer) {
	switch l := b.free; {
	case b.state == absent:
		s.absent.remove(b)
	case b.isHole():
		s.resident.remove(b)
		s.arena.holes.Add(-int64(b.size))
	default:
		s.resident.remove(b)
		if s.idle -= b.size; l.older == nil {
			s.oldest = l.newer
		} else {
			l.older.free.newer = l.newer
		}
		if l.newer == nil {
			s.newest = l.older
		} else {
			l.newer.free.older = l.older
		}
	}
	*b.free = links{spare: s.spareLinks}
	s.spareLinks, b.free, b.state = b.free, nil, inUse
}
