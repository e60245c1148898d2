package arena

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// A region is one mapping. It is unmapped once no block refers to it.
type region struct {
	shard *shard
	bytes []byte
}

func mapRegion(s *shard, size int) *region {
	bytes, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		panic("arena: out of memory: " + err.Error())
	}
	r := &region{s, bytes}
	r.avoidHugePages()
	runtime.AddCleanup(r, func(bytes []byte) { _ = unix.Munmap(bytes) }, bytes)
	return r
}

// advise may fail: it changes what memory costs, and nothing else.
func (r *region) advise(offset, size, advice int) { _ = unix.Madvise(r.bytes[offset:][:size], advice) }
