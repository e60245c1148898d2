//go:build !linux

package arena

import "golang.org/x/sys/unix"

func (r *region) avoidHugePages()   {}
func (r *region) populate(_, _ int) {}

func (r *region) discard(offset, size int) { r.advise(offset, size, unix.MADV_FREE) }
