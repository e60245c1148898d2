package arena

import "golang.org/x/sys/unix"

// avoidHugePages keeps one small buffer from holding megabytes.
func (r *region) avoidHugePages() { r.advise(0, len(r.bytes), unix.MADV_NOHUGEPAGE) }

// populate takes the first pages of a new buffer in one call, which costs less than a fault for each.
func (r *region) populate(offset, size int) {
	const most = 1 << 20 // The shard is locked meanwhile.
	if size >= leastIdle {
		r.advise(offset, min(size, most), unix.MADV_POPULATE_WRITE)
	}
}

func (r *region) discard(offset, size int) { r.advise(offset, size, unix.MADV_DONTNEED) }
