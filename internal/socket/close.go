package socket

import (
	"net"
	"time"
)

// A lingering connection is read until it has been silent for lingerSilence, and for lingerLimit at most.
const (
	lingerSilence = 5 * time.Second
	lingerLimit   = 30 * time.Second
)

// Beneath returns the Conn that conn is, or that it is layered on, or nil.
func Beneath(conn net.Conn) *Conn {
	for {
		switch layer := conn.(type) {
		case *Conn:
			return layer
		case interface{ NetConn() net.Conn }:
			conn = layer.NetConn()
		default:
			return nil
		}
	}
}

// CloseWrite ends the sending side, so that the client can read a last reply
// before the connection is closed.
func (c *Conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// Linger says whether the client may still be sending when Close comes. Its bytes are then read and dropped for
// a while: a reset would keep the last reply from a client that reads only once it has sent everything.
func (c *Conn) Linger(on bool) { c.lingers.Store(on) }

// Reset closes the connection so that the other side reads an error, and not an end.
func (c *Conn) Reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	c.Linger(false)
	c.Close()
}

// Close implements net.Conn.
func (c *Conn) Close() error {
	switch {
	case !c.closed.CompareAndSwap(false, true):
		return net.ErrClosed
	case c.lingers.Load():
		go c.drain()
		return c.CloseWrite()
	}
	return c.closeNow()
}

func (c *Conn) closeNow() error {
	if c.OnClose != nil {
		defer c.OnClose()
	}
	return c.Conn.Close()
}

func (c *Conn) drain() {
	dropped := make([]byte, 16<<10)
	var err error
	for began := time.Now(); err == nil && time.Since(began) < lingerLimit; {
		_ = c.SetReadDeadline(time.Now().Add(lingerSilence))
		_, err = c.Conn.Read(dropped)
	}
	_ = c.closeNow()
}
