package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// direct makes a TCP connection's system calls itself, since net.Conn has no
// write that returns when the kernel's buffer is full.
type direct struct {
	raw     syscall.RawConn
	in, out call
	poll    func(fd uintptr)
	// awaitRoom is out.do for a write that waits.
	awaitRoom func(fd uintptr) (done bool)

	// ahead has what was read beyond the reader's wish, from aheadAt on. fill is in.do for that.
	ahead   Buffer
	aheadAt int
	fill    func(fd uintptr) (done bool)
}

// call carries one system call's argument and results. The function that
// makes it is bound once, because a closure for each call would be allocated.
type call struct {
	do  func(fd uintptr) (done bool)
	p   []byte
	n   int
	err error
}

func newDirect(conn net.Conn) *direct {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	d := &direct{raw: raw}
	d.in.do = func(fd uintptr) bool { return d.in.attempt(sysRead, fd) }
	d.out.do = func(fd uintptr) bool { d.out.attempt(sysWrite, fd); return true }
	d.awaitRoom = func(fd uintptr) bool { return d.out.attempt(sysWrite, fd) }
	d.poll = func(fd uintptr) {
		if !d.in.attempt(sysRead, fd) {
			d.in.n = notReady
		}
	}
	return d
}

const notReady = -1

// attempt reports false if the socket was not ready.
func (c *call) attempt(sys func(uintptr, []byte) (int, error), fd uintptr) bool {
	for {
		switch c.n, c.err = sys(fd, c.p); {
		case errors.Is(c.err, syscall.EINTR):
		case errors.Is(c.err, syscall.EAGAIN):
			c.err = nil
			return false
		default:
			return true
		}
	}
}

func (c *call) result(op string, pollErr error) (int, error) {
	c.p = nil
	switch {
	case pollErr != nil:
		return 0, pollErr
	case c.err != nil:
		return 0, &net.OpError{Op: op, Net: "tcp", Err: c.err}
	}
	return c.n, nil
}

func (d *direct) read(p []byte, polling bool) (n int, err error) {
	if d.in.p = p; polling {
		err = d.raw.Control(d.poll)
	} else {
		err = d.raw.Read(d.in.do)
	}
	return d.received(err)
}

func (d *direct) readAhead(p []byte) (int, error) {
	if len(d.ahead.B) == 0 {
		if d.fill == nil {
			d.fill = d.fillAhead
		}
		if _, err := d.received(d.raw.Read(d.fill)); err != nil {
			return 0, err
		}
	}
	n := copy(p, d.ahead.B[d.aheadAt:])
	if d.aheadAt += n; d.aheadAt == len(d.ahead.B) {
		d.ahead.Release()
		d.aheadAt = 0
	}
	return n, nil
}

func (d *direct) fillAhead(fd uintptr) (done bool) {
	d.ahead.grow(usualBatch)
	d.in.p = d.ahead.B[:cap(d.ahead.B)]
	done = d.in.attempt(sysRead, fd)
	if d.in.p, d.ahead.B = nil, d.ahead.B[:max(d.in.n, 0)]; len(d.ahead.B) == 0 {
		d.ahead.Release()
	}
	return done
}

// received gives the outcome of a read as net.Conn does.
func (d *direct) received(pollErr error) (n int, err error) {
	if n, err = d.in.result("read", pollErr); n == notReady {
		return 0, os.ErrDeadlineExceeded
	}
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	if op, ok := err.(*net.OpError); ok { //nolint:errorlint // never wrapped
		op.Op = "read" // net/http knows a client that went away by this
	}
	return n, err
}

// writeReady writes as much of p as the kernel takes at once.
func (d *direct) writeReady(p []byte) (int, error) {
	d.out.p = p
	return d.out.result("write", d.raw.Write(d.out.do))
}

// write writes all of p, as net.Conn's does.
func (d *direct) write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		d.out.p = p[written:]
		n, err = d.out.result("write", d.raw.Write(d.awaitRoom))
		written += n
	}
	return written, err
}
