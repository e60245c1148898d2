// Package socket wraps a TCP connection for cheap, bounded writing:
// writes can be gathered into one system call or tried without blocking, and
// a write that the other side takes nothing of fails after a stall timeout.
package socket

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// Conn is a net.Conn. It goes beneath TLS, so that many records share a write.
type Conn struct {
	net.Conn
	// BeforeRead, if set, is called by Read before it asks the kernel for more:
	// the moment at which everything received so far has been dealt with.
	BeforeRead func()
	// OnClose, if set, is called by the first Close.
	OnClose func()
	// Polling makes Read fail with os.ErrDeadlineExceeded rather than wait. It is the reader's to set.
	Polling bool
	// ReadAhead lets one system call bring many TLS records, in a buffer that is borrowed only while it holds some.
	ReadAhead bool

	direct      *direct // nil where only the net.Conn methods are available
	stall       time.Duration
	hasDeadline atomic.Bool // the user's write deadline replaces the stall timeout
	closed      atomic.Bool
	lingers     atomic.Bool

	// client is the address in a PROXY protocol header, and unread what arrived with that.
	client net.Addr
	unread []byte

	mu      sync.Mutex
	holding bool
	unsent  Buffer
}

// New wraps conn.
func New(conn net.Conn, stall time.Duration) *Conn {
	return &Conn{Conn: conn, direct: newDirect(conn), stall: stall}
}

// Read implements net.Conn, for one reader at a time.
func (c *Conn) Read(p []byte) (int, error) {
	if len(c.unread) > 0 {
		n := copy(p, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	if c.BeforeRead != nil {
		c.BeforeRead()
	}
	switch {
	case c.direct != nil && c.ReadAhead:
		return c.direct.readAhead(p)
	case c.direct != nil && len(p) > 0:
		return c.direct.read(p, c.Polling)
	case c.Polling:
		return 0, os.ErrDeadlineExceeded
	}
	return c.Conn.Read(p)
}

// Hold makes Write gather its bytes, until the next TryWrite or Flush.
func (c *Conn) Hold() {
	c.mu.Lock()
	c.holding = true
	c.mu.Unlock()
}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.holding {
		c.unsent.Append(p)
		return len(p), nil
	}
	if err := c.flush(); err != nil {
		return 0, err
	}
	return c.writeAll(p)
}

// TryWrite sends what is held, then p, as far as it can without waiting. If
// done is false, the rest has been kept for Flush.
func (c *Conn) TryWrite(p []byte) (done bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holding = false
	if len(c.unsent.B) == 0 {
		n, err := c.writeReady(p)
		if n < len(p) {
			c.unsent.Append(p[n:])
		}
		return n == len(p), err
	}
	c.unsent.Append(p)
	n, err := c.writeReady(c.unsent.B)
	c.unsent.Discard(n)
	return len(c.unsent.B) == 0, err
}

// Flush waits until everything held or kept has been sent.
func (c *Conn) Flush() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holding = false
	return c.flush()
}

func (c *Conn) flush() error {
	if len(c.unsent.B) == 0 {
		return nil
	}
	n, err := c.writeAll(c.unsent.B)
	c.unsent.Discard(n)
	return err
}

func (c *Conn) writeReady(p []byte) (int, error) {
	if c.direct == nil || len(p) == 0 {
		return 0, nil
	}
	return c.direct.writeReady(p)
}

func (c *Conn) write(p []byte) (int, error) {
	if c.direct == nil {
		return c.Conn.Write(p)
	}
	return c.direct.write(p)
}

// writeAll sets a timer only when the client has fallen behind.
func (c *Conn) writeAll(p []byte) (int, error) {
	written, err := c.writeReady(p)
	if err != nil || written == len(p) {
		return written, err
	}
	n, err := c.writeWaiting(p[written:])
	return written + n, err
}

// looks is how often within the stall timeout a waiting write looks for progress. The kernel wakes it only once
// a third of the send buffer is free, which takes a slow reader minutes.
const looks = 8

func (c *Conn) writeWaiting(p []byte) (written int, err error) {
	for fruitless, queued := 0, 0; !c.hasDeadline.Load(); {
		_ = c.Conn.SetWriteDeadline(time.Now().Add(c.stall / looks))
		n, err := c.write(p[written:])
		if written += n; c.hasDeadline.Load() {
			return written, err
		}
		_ = c.Conn.SetWriteDeadline(time.Time{})
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		before := queued
		if queued = c.unacknowledged(); n > 0 || queued < before {
			fruitless = 0
		} else if fruitless++; fruitless == looks {
			return written, err
		}
	}
	n, err := c.write(p[written:])
	return written + n, err
}

// SetWriteDeadline implements net.Conn. Zero returns to the stall timeout.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	if had := c.hasDeadline.Swap(!t.IsZero()); !had && t.IsZero() {
		return nil
	}
	return c.Conn.SetWriteDeadline(t)
}

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// A Flow is the datagrams between two addresses.
type Flow struct{ Local, Remote *net.UDPAddr }
