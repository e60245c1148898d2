package h2

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// stream is a request whose response is not yet wholly framed. A small hit
// never becomes one. The connection's mutex guards it.
type stream struct {
	id      uint32
	body    *requestBody // nil if the request has none
	cancel  context.CancelFunc
	changed sync.Cond // for the handler: pending sent, body arrived, or closed

	requestEnded bool
	closed       bool
	err          error // why it closed early

	pending    []byte         // response bytes that wait for their turn; not a copy
	owner      fastpath.Owner // of a hit's body
	endsStream bool           // pending is the end of the response
	sendWindow int64
	movedAt    time.Duration // when pending was set or last shrank
	place      place
}

// isIdle reports whether the client has yet to open the stream.
func (c *conn) isIdle(id uint32) bool { return id%2 == 0 || id > c.lastStreamID }

// openStream opens the stream of the header block just read.
func (c *conn) openStream() *stream {
	st := &stream{id: c.block.streamID, requestEnded: c.block.endsStream, sendWindow: c.streamSendWindow}
	st.changed.L = &c.mu
	st.place.priority = c.schedule.initial(st.id, &c.request)
	c.schedule.nextTurn(st)
	c.streams[st.id] = st
	return st
}

// closeStream forgets st. A nil err means that its response is complete.
func (c *conn) closeStream(st *stream, err error) {
	if st.closed {
		return
	}
	st.closed, st.err, st.pending = true, err, nil
	c.schedule.update(st)
	delete(c.streams, st.id)
	if st.owner != nil {
		st.owner.Release()
	}
	c.idleSince = c.server.now()
	if st.body != nil && (err != nil || !st.requestEnded) {
		st.body.discard(cmp.Or(err, http.ErrBodyReadAfterClose))
	}
	if err != nil && st.cancel != nil {
		st.cancel()
	}
	st.changed.Broadcast()
}

// responseEnded follows the frame that carries END_STREAM.
func (c *conn) responseEnded(st *stream) {
	c.flood.earn(creditPerResponse)
	c.closeStream(st, nil)
	if !st.requestEnded {
		c.reset(st.id, http2.ErrCodeNo) // the rest of the request is not wanted
	}
}

// reset ends a stream from our side.
func (c *conn) reset(id uint32, code http2.ErrCode) {
	if st := c.streams[id]; st != nil {
		c.closeStream(st, streamError(id, code))
	}
	c.recentResets.add(id, 2*c.cfg.MaxStreams)
	c.out.addWords(http2.FrameRSTStream, id, uint32(code))
}

// ignores reports whether frames on a closed stream are to be expected,
// because the client may have sent them before it heard from us.
func (c *conn) ignores(id uint32) bool {
	return c.phase >= draining && id > c.lastAccepted || slices.Contains(c.recentResets.ids, id)
}

// resetLog is a ring of the streams that we reset last.
type resetLog struct {
	ids  []uint32
	next int
}

func (l *resetLog) add(id uint32, size int) {
	if len(l.ids) < size {
		l.ids = append(l.ids, id)
		return
	}
	l.ids[l.next] = id
	l.next = (l.next + 1) % size
}
