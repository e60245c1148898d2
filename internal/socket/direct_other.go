//go:build !linux

package socket

import (
	"errors"
	"net"
	"syscall"
)

func sysRead(fd uintptr, p []byte) (int, error) {
	n, err := syscall.Read(int(fd), p)
	return max(n, 0), err
}

func sysWrite(fd uintptr, p []byte) (int, error) {
	n, err := syscall.Write(int(fd), p)
	return max(n, 0), err
}

// UDP has an effect on Linux only.
func UDP(conn *net.UDPConn) net.PacketConn { return conn }

// KeepOnly works on Linux only.
func KeepOnly(net.PacketConn, []Flow) error { return errors.ErrUnsupported }

// LimitUnsent has an effect on Linux only.
func (c *Conn) LimitUnsent(int) {}

func (c *Conn) unacknowledged() int { return 0 }
