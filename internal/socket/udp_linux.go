package socket

import (
	"encoding/binary"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// udpConn sends with the same unannounced system calls as Conn. A batch of
// QUIC packets takes long enough for the scheduler to step in otherwise.
type udpConn struct {
	*net.UDPConn
	raw  syscall.RawConn
	ipv4 bool // the socket's family; one of IPv6 takes IPv4 addresses mapped

	batches *ipv4.PacketConn
	kept    atomic.Pointer[keptFlows]
}

// UDP wraps a socket for QUIC.
func UDP(conn *net.UDPConn) net.PacketConn {
	raw, err := conn.SyscallConn()
	if err != nil {
		return conn
	}
	var family int
	if raw.Control(func(fd uintptr) { family, err = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DOMAIN) }) != nil || err != nil {
		return conn
	}
	return &udpConn{UDPConn: conn, raw: raw, ipv4: family == unix.AF_INET, batches: ipv4.NewPacketConn(conn)}
}

func (c *udpConn) WriteMsgUDP(p, control []byte, to *net.UDPAddr) (n, controlN int, err error) {
	if len(p) > 0 && to != nil && to.Zone == "" && (!c.ipv4 || to.IP.To4() != nil) {
		var errno syscall.Errno
		if err := c.raw.Control(func(fd uintptr) { errno = c.send(fd, p, control, to) }); err != nil {
			return 0, 0, err
		}
		if errno == 0 {
			return len(p), len(control), nil
		}
		if errno != unix.EAGAIN && errno != unix.EINTR {
			return 0, 0, &net.OpError{Op: "write", Net: "udp", Addr: to, Err: os.NewSyscallError("sendmsg", errno)}
		}
	}
	return c.UDPConn.WriteMsgUDP(p, control, to)
}

func (c *udpConn) send(fd uintptr, p, control []byte, to *net.UDPAddr) syscall.Errno {
	var port [2]byte
	binary.BigEndian.PutUint16(port[:], uint16(to.Port))
	to4 := unix.RawSockaddrInet4{Family: unix.AF_INET, Port: binary.NativeEndian.Uint16(port[:])}
	to6 := unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: to4.Port}

	data := unix.Iovec{Base: &p[0]}
	data.SetLen(len(p))
	message := unix.Msghdr{Iov: &data, Control: unsafe.SliceData(control)}
	message.SetIovlen(1)
	message.SetControllen(len(control))
	if c.ipv4 {
		copy(to4.Addr[:], to.IP.To4())
		message.Name, message.Namelen = (*byte)(unsafe.Pointer(&to4)), unix.SizeofSockaddrInet4
	} else {
		copy(to6.Addr[:], to.IP.To16())
		message.Name, message.Namelen = (*byte)(unsafe.Pointer(&to6)), unix.SizeofSockaddrInet6
	}
	_, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), 0)
	return errno
}
