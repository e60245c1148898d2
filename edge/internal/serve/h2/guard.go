package h2

import (
	"os"
	"time"

	"golang.org/x/net/http2"
)

// One budget guards against every flood of frames that cost the server work
// and bring no response: resets, PING, SETTINGS, priorities, empty frames and
// so on. Such a frame spends credit; time and useful output earn it.
const (
	maxCredit       = 2000
	creditPerSecond = 100
	// A DATA frame may be answered by a PING that measures the path.
	creditPerData     = 1
	creditPerResponse = 2
	// A reset wastes a request's work, which may have reached the origin.
	resetCost = 4
)

var errFlood = http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)

type floodGuard struct {
	trusted         bool
	credit          int
	updatesExpected int64
}

func (g *floodGuard) spend(n int) error {
	if g.trusted {
		return nil
	}
	if g.credit -= n; g.credit < 0 {
		return errFlood
	}
	return nil
}

func (g *floodGuard) earn(n int) { g.credit = min(g.credit+n, maxCredit) }

// expectUpdates allows for the window updates that n bytes of DATA may bring,
// for the stream and the connection. A client that reads in small pieces sends
// many, and a whole window's worth late, so they have an account of their own.
func (g *floodGuard) expectUpdates(n int) { g.updatesExpected += int64(2 + n/256) }

func (g *floodGuard) spendUpdate() error {
	if g.updatesExpected == 0 {
		return g.spend(1)
	}
	g.updatesExpected--
	return nil
}

// applyTimeouts runs once a tick. A client that stops reading from its socket
// is not caught here, but by the socket's own stall timeout.
func (c *conn) applyTimeouts() {
	s := c.server
	if s.expired(time.Duration(c.awaitedSince.Load()), c.cfg.HeaderTimeout) {
		c.close()
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flood.earn(int(creditPerSecond * s.tick / time.Second))
	for _, st := range c.streams {
		if c.stalled(st) {
			c.closeStream(st, os.ErrDeadlineExceeded)
			c.reset(st.id, http2.ErrCodeCancel)
		}
	}
	if len(c.streams) == 0 && s.expired(c.idleSince, c.cfg.IdleTimeout) ||
		c.phase == warned && s.expired(c.phaseSince, warningTime) {
		c.stopAccepting()
	}
	c.flushInBackground()
}

// stalled reports whether the client has kept st waiting for too long. A
// stream that only waits its turn behind more urgent ones is not stalled.
func (c *conn) stalled(st *stream) bool {
	s, limit := c.server, c.cfg.StallTimeout
	switch {
	case st.body != nil && !st.body.mayIdle && s.expired(st.body.awaitedSince, limit):
		return true
	case len(st.pending) == 0:
		return false
	case st.sendWindow <= 0:
		return s.expired(st.movedAt, limit)
	default:
		return c.sendWindow <= 0 && s.expired(max(st.movedAt, c.schedule.movedAt), limit)
	}
}
