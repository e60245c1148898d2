package h2

import (
	"runtime"

	"github.com/covey-cdn/covey/internal/stack"
)

const (
	// batchSize is how much is framed for one write. What is framed can no
	// longer be overtaken by a more urgent response.
	batchSize = 128 << 10
	// inlineBatches is how much the loop or a handler writes before it passes
	// the job on and returns to its own.
	inlineBatches = 4
	// maxQueued is how much output may wait for a client that does not read,
	// before the loop stops reading from it.
	maxQueued = 2 * batchSize
	// kernelBacklog bounds the unsent bytes in the kernel, for the same reason
	// as batchSize.
	kernelBacklog = 2 * batchSize
)

// setPending gives the scheduler bytes of st's response.
func (c *conn) setPending(st *stream, p []byte, endsStream bool) {
	st.pending, st.endsStream, st.movedAt = p, endsStream, c.server.now()
	c.schedule.update(st)
}

// fillBatch frames pending bytes, most urgent first, as the windows allow.
func (c *conn) fillBatch() {
	for len(c.out.B) < batchSize && c.sendWindow > 0 && len(c.schedule.ready) > 0 {
		st := c.schedule.ready[0]
		n := int(min(int64(len(st.pending)), maxFrameSize, st.sendWindow, c.sendWindow))
		last := n == len(st.pending)
		c.queueData(st.id, st.pending[:n], last && st.endsStream)
		st.pending = st.pending[n:]
		st.sendWindow -= int64(n)
		st.movedAt = c.server.now()
		c.schedule.sent(st, n)
		if last && st.endsStream {
			c.responseEnded(st)
		} else if last {
			st.changed.Broadcast()
		}
	}
}

// flush sees to it that the output gets sent, and never waits for the client.
// It is called with the lock held, and lets go of it meanwhile.
func (c *conn) flush() {
	if !c.writing && (!c.gathering || len(c.out.B) >= batchSize) {
		c.writing = true
		c.pump(false)
	}
}

// flushInBackground is flush for those who serve all connections. Even flush
// can be held up, by a TLS key update that the client does not read.
func (c *conn) flushInBackground() {
	if !c.writing && len(c.out.B) > 0 {
		c.writing = true
		go c.pumpWaiting()
	}
}

// flushTogether is flush for handlers. Others that are ready to run get the
// chance to add their output to the same write, until that is full.
func (c *conn) flushTogether() {
	if c.handlers > 1 && !c.writing && !c.gathering && len(c.out.B) < batchSize {
		c.gathering = true
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
		c.gathering = false
	}
	c.flush()
}

// pump writes batches until none is left. The caller has set c.writing, which
// makes it the only writer. Unless it may wait, it hands over to a new
// goroutine when the client falls behind.
func (c *conn) pump(mayWait bool) {
	for batches := 0; ; batches++ {
		c.fillBatch()
		if c.phase >= hungUp {
			c.out.Release()
		}
		if len(c.out.B) == 0 {
			c.writing = false
			c.outTaken.Broadcast()
			c.hangUpIfDone()
			return
		}
		if !mayWait && batches == inlineBatches {
			go c.pumpWaiting()
			return
		}
		batch := c.out
		c.out = output{}
		c.outTaken.Broadcast()

		c.mu.Unlock()
		done, err := c.write(batch.B)
		batch.Release()
		if err == nil && !done && mayWait {
			done, err = true, c.sock.Flush()
		}
		if err != nil {
			c.close()
		}
		c.mu.Lock()

		if err == nil && !done {
			go c.pumpWaiting()
			return
		}
	}
}

func (c *conn) pumpWaiting() {
	stack.Grow()
	if c.sock.Flush() != nil {
		c.close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pump(true)
}

// write encrypts a batch and sends what the kernel takes at once.
func (c *conn) write(batch []byte) (done bool, err error) {
	if c.secure == nil {
		return c.sock.TryWrite(batch)
	}
	c.sock.Hold()
	if _, err := c.secure.Write(batch); err != nil {
		return false, err
	}
	return c.sock.TryWrite(nil)
}

// awaitRoom holds back whoever would add to the output of a client that is
// not reading it. The socket's stall timeout bounds the wait.
func (c *conn) awaitRoom() {
	for len(c.out.B) > maxQueued {
		if c.writing {
			c.outTaken.Wait()
		} else {
			c.flush()
		}
	}
}
