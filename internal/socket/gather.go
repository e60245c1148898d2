package socket

import (
	"net"
	"sync/atomic"
)

// Gathering returns secure, which is layered on c, such that all records of one Write share a system call.
// It is for one writer at a time.
func (c *Conn) Gathering(secure net.Conn) net.Conn { return &gathering{Conn: secure, sock: c} }

type gathering struct {
	net.Conn
	sock    *Conn
	writing atomic.Bool
}

func (g *gathering) Write(p []byte) (int, error) {
	g.writing.Store(true)
	defer g.writing.Store(false)
	g.sock.Hold()
	n, err := g.Conn.Write(p)
	if flushErr := g.sock.Flush(); err == nil && flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// Close ends a Write that is stuck, behind which TLS's goodbye would wait.
func (g *gathering) Close() error {
	if g.writing.Load() {
		return g.sock.Close()
	}
	return g.Conn.Close()
}
