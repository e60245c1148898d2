package socket

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// The socket never blocks, so the scheduler need not hear of these calls. If
// it did, it would hand the processor to another thread during a long copy.

func sysRead(fd uintptr, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func sysWrite(fd uintptr, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// LimitUnsent asks the kernel to queue at most n bytes beyond those in flight,
// so that an urgent response does not wait behind megabytes of another.
func (c *Conn) LimitUnsent(n int) {
	if c.direct != nil {
		_ = c.direct.raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, n)
		})
	}
}

// unacknowledged is how many written bytes the other side has yet to take.
func (c *Conn) unacknowledged() (n int) {
	if c.direct != nil {
		_ = c.direct.raw.Control(func(fd uintptr) { n, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
	}
	return n
}
