package h2

import (
	"io"
	"time"

	"golang.org/x/net/http2"
)

// phase is how far a connection is on its way to closing. It only advances.
type phase int

const (
	serving phase = iota
	// warned: a first GOAWAY is out, but requests already sent are still taken.
	warned
	// draining: the last GOAWAY is out; open streams finish, new ones are ignored.
	draining
	// failed: the client broke the protocol, and only the GOAWAY is left to send.
	failed
	// hungUp: everything is sent, and the client has a moment to read it.
	// Closing with input unread would make the kernel drop what it still holds.
	hungUp
	closed
)

const (
	warningTime     = time.Second // for a client that does not answer drainPing
	lingerTime      = 5 * time.Second
	lingerWhenIdle  = 100 * time.Millisecond
	lingerAfterFail = time.Second
	lingerBytes     = 1 << 20
)

// drainPing follows the first GOAWAY. Its answer shows that the client has
// seen the warning, and so that no request is still on its way.
var drainPing = [8]byte{'d', 'r', 'a', 'i', 'n'}

func (c *conn) enter(next phase) {
	if next > c.phase {
		c.phase, c.phaseSince = next, c.server.now()
	}
}

func (c *conn) beginDrain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.phase == serving {
		c.enter(warned)
		c.out.addGoAway(maxStreamID, http2.ErrCodeNo)
		c.out.addFrame(http2.FramePing, 0, 0, drainPing[:])
		c.flushInBackground()
	}
}

// stopAccepting sends the last GOAWAY.
func (c *conn) stopAccepting() {
	if c.phase < draining {
		c.enter(draining)
		c.lastAccepted = c.lastStreamID
		c.out.addGoAway(c.lastAccepted, http2.ErrCodeNo)
	}
}

// hangUpIfDone is called whenever all output has been sent.
func (c *conn) hangUpIfDone() {
	if (c.phase != draining && c.phase != failed) || len(c.streams) > 0 {
		return
	}
	if c.phase == draining {
		// The time counts from the last response, so that a client which has been
		// idle, and may be gone, does not hold up a restart.
		idle := c.server.now() - c.idleSince - c.server.tick
		_ = c.sock.SetReadDeadline(time.Now().Add(min(lingerTime, max(lingerTime-idle, lingerWhenIdle))))
	}
	c.enter(hungUp)
	go func() {
		if c.secure != nil {
			_ = c.secure.CloseWrite()
		}
		_ = c.sock.CloseWrite()
	}()
}

// fail tells the client why its connection ends.
func (c *conn) fail(code http2.ErrCode) {
	c.mu.Lock()
	if c.phase < draining {
		c.lastAccepted = c.lastStreamID
	}
	c.out.addGoAway(c.lastAccepted, code)
	c.abandon(failed)
	c.flush()
	c.mu.Unlock()
	_ = c.sock.SetReadDeadline(time.Now().Add(lingerAfterFail))
	_, _ = io.CopyN(io.Discard, c.sock, lingerBytes)
}
