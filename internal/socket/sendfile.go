package socket

import (
	"errors"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// SendFile writes size bytes of a file from an offset on, without copying them. It leaves the file's own offset alone.
func (c *Conn) SendFile(f *os.File, offset, size int64) (sent int64, err error) {
	var little [512]byte
	for sent < size {
		n, err := c.sendReady(f, offset+sent, size-sent)
		if sent += n; err != nil || sent == size {
			return sent, err
		}
		if n > 0 {
			continue
		}
		// The socket is full. A plain write waits for room, and knows when to give up.
		piece := little[:min(size-sent, int64(len(little)))]
		if _, err := f.ReadAt(piece, offset+sent); err != nil {
			return sent, err
		}
		written, err := c.Write(piece)
		if sent += int64(written); err != nil {
			return sent, err
		}
	}
	return sent, nil
}

// sendReady sends as much as the kernel takes at once, which is nothing if the file or the socket cannot do that.
func (c *Conn) sendReady(f *os.File, offset, size int64) (sent int64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	source, err := f.SyscallConn()
	if err != nil || c.direct == nil || len(c.unsent.B) > 0 {
		return 0, err
	}
	var n int
	var sendErr error
	readErr := source.Control(func(from uintptr) {
		err = c.direct.raw.Write(func(to uintptr) bool {
			n, sendErr = unix.Sendfile(int(to), int(from), &offset, int(size))
			return true
		})
	})
	switch {
	case n == 0 && sendErr == nil && err == nil && readErr == nil:
		sendErr = io.ErrUnexpectedEOF
	case errors.Is(sendErr, syscall.EAGAIN), errors.Is(sendErr, syscall.EINTR), errors.Is(sendErr, syscall.EINVAL), errors.Is(sendErr, syscall.ENOSYS):
		sendErr = nil
	}
	return int64(max(n, 0)), errors.Join(readErr, err, sendErr)
}
