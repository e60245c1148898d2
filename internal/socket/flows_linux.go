package socket

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// keptFlows gathers what arrives on connected sockets. The kernel prefers those to the open one on the same port.
type keptFlows struct {
	arrivals chan datagram
	open     context.Context
	close    context.CancelFunc
}

type datagram struct {
	payload []byte
	from    *net.UDPAddr
}

// KeepOnly makes a socket from UDP read just these flows, and leave all others to a process that shares it. A datagram
// goes to whoever reads first, so two cannot simply both read. It sends as before.
func KeepOnly(conn net.PacketConn, flows []Flow) error {
	c, is := conn.(*udpConn)
	if !is {
		return errors.ErrUnsupported
	}
	kept := &keptFlows{arrivals: make(chan datagram)}
	kept.open, kept.close = context.WithCancel(context.Background())
	c.kept.Store(kept)
	_ = c.UDPConn.SetReadDeadline(time.Now()) // to end the read that is waiting
	if len(flows) == 0 {
		return nil
	}
	if err := shareAddress(c.raw, 1); err != nil {
		return err
	}
	// One socket that does not share keeps other users from binding the port.
	defer func() { _ = shareAddress(c.raw, 0) }()
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error { return shareAddress(raw, 1) }}
	for _, flow := range flows {
		dialer.LocalAddr = flow.Local
		own, err := dialer.Dial("udp", flow.Remote.String())
		if err != nil {
			return err
		}
		context.AfterFunc(kept.open, func() { own.Close() })
		go kept.gather(own, flow.Remote)
	}
	return nil
}

func shareAddress(raw syscall.RawConn, on int) error {
	var err error
	closed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, on) })
	return cmp.Or(closed, err)
}

func (k *keptFlows) gather(conn net.Conn, from *net.UDPAddr) {
	const largestDatagram = 1500
	for room := make([]byte, largestDatagram); k.open.Err() == nil; {
		// An error is an ICMP message, which QUIC does not believe.
		if n, err := conn.Read(room); err == nil {
			select {
			case k.arrivals <- datagram{bytes.Clone(room[:n]), from}:
			case <-k.open.Done():
			}
		}
	}
}

// ReadBatch is how quic-go reads.
func (c *udpConn) ReadBatch(messages []ipv4.Message, flags int) (int, error) {
	kept := c.kept.Load()
	if kept == nil {
		return c.batches.ReadBatch(messages, flags)
	}
	select {
	case d := <-kept.arrivals:
		m := &messages[0]
		m.N, m.NN, m.Addr = copy(m.Buffers[0], d.payload), 0, d.from
		return 1, nil
	case <-kept.open.Done():
		return 0, os.ErrDeadlineExceeded
	}
}

// SetReadDeadline is how quic-go stops reading.
func (c *udpConn) SetReadDeadline(t time.Time) error {
	if kept := c.kept.Load(); kept != nil {
		kept.close()
	}
	return c.UDPConn.SetReadDeadline(t)
}
