package disk

import (
	"os"

	"golang.org/x/sys/unix"
)

// readCached fills b from the kernel's cache, or reports false. Some file systems cannot tell, and always do.
func readCached(f *os.File, b []byte, offset int64) (whole bool) {
	withDescriptor(f, func(fd int) {
		n, err := unix.Preadv2(fd, [][]byte{b}, offset, unix.RWF_NOWAIT)
		whole = err == nil && n == len(b)
	})
	return whole
}

// adviseRandom turns the kernel's own reading ahead off, since a record's neighbours are mostly strangers.
func adviseRandom(f *os.File) {
	withDescriptor(f, func(fd int) { _ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) })
}

func adviseWillNeed(f *os.File, offset, size int64) {
	withDescriptor(f, func(fd int) { _ = unix.Fadvise(fd, offset, size, unix.FADV_WILLNEED) })
}

// withDescriptor does nothing if the file has been closed.
func withDescriptor(f *os.File, use func(fd int)) {
	if raw, err := f.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}
