package h2

import (
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// headerBlock is the state of the HEADERS and CONTINUATION frames being read.
type headerBlock struct {
	streamID      uint32
	endsStream    bool
	wireBytes     int
	listBytes     int // as SETTINGS_MAX_HEADER_LIST_SIZE counts them
	hasPseudo     bool
	malformed     bool
	contentLength int64 // -1 if not stated
}

// minFragment is what a frame of a header block counts for at least, which
// bounds the number of tiny CONTINUATION frames.
const minFragment = 512

func (c *conn) onHeaders(f *http2.HeadersFrame) error {
	if f.StreamID%2 == 0 {
		return errProtocol
	}
	c.block = headerBlock{
		streamID:      f.StreamID,
		endsStream:    f.StreamEnded(),
		malformed:     f.HasPriority() && f.Priority.StreamDep == f.StreamID,
		contentLength: -1,
	}
	c.request.Clear()
	c.request.scheme = ""
	c.decoder.SetEmitEnabled(true)
	return c.onFragment(f.HeaderBlockFragment(), f.HeadersEnded())
}

func (c *conn) onFragment(fragment []byte, last bool) error {
	// A block somewhat over the limit is still decoded, to answer 431 and keep
	// the connection.
	if c.block.wireBytes += max(len(fragment), minFragment); c.block.wireBytes > 2*c.cfg.MaxHeaderBytes+maxFrameSize {
		return errFlood
	}
	if _, err := c.decoder.Write(fragment); err != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
	if !last {
		return nil
	}
	if err := c.decoder.Close(); err != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
	c.awaitedSince.Store(0)
	// Only the loop writes lastStreamID, so it may read it without the lock.
	if c.isIdle(c.block.streamID) {
		return c.onRequest()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.onTrailers()
}

func (c *conn) tooLarge() bool { return c.block.listBytes > c.cfg.MaxHeaderBytes }

// onField applies RFC 9113, sections 8.2 and 8.3, to one decoded field.
func (c *conn) onField(f hpack.HeaderField) {
	b := &c.block
	if b.listBytes += int(f.Size()); c.tooLarge() {
		c.decoder.SetEmitEnabled(false)
		return
	}
	valid := httpguts.ValidHeaderFieldValue(f.Value)
	if f.IsPseudo() {
		b.hasPseudo = true
		valid = valid && len(c.request.Fields) == 0 && c.request.setPseudo(f.Name, f.Value)
	} else {
		value := strings.Trim(f.Value, " \t")
		valid = valid && validName(f.Name) && b.admits(f.Name, value)
		c.request.Fields = append(c.request.Fields, fastpath.Field{Name: f.Name, Value: value})
	}
	b.malformed = b.malformed || !valid
}

func validName(name string) bool {
	for i := range len(name) {
		if 'A' <= name[i] && name[i] <= 'Z' {
			return false
		}
	}
	return httpguts.ValidHeaderFieldName(name)
}

// admits checks the fields that bear on framing.
func (b *headerBlock) admits(name, value string) bool {
	switch name {
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
		return false
	case "te":
		return strings.EqualFold(value, "trailers")
	case "content-length":
		n, err := strconv.ParseUint(value, 10, 63)
		if err != nil || b.contentLength >= 0 && b.contentLength != int64(n) {
			return false
		}
		b.contentLength = int64(n)
	}
	return true
}

// onRequest starts the stream of a complete header block.
func (c *conn) onRequest() error {
	b := &c.block
	valid := !b.malformed && c.request.settle() && (!b.endsStream || b.contentLength <= 0)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaitRoom()
	c.lastStreamID = b.streamID
	c.idleSince = c.server.now()
	switch {
	case c.phase >= draining:
		return c.flood.spend(1)
	// Handlers of streams that were reset may still be running, and count too.
	case len(c.streams) >= c.cfg.MaxStreams || c.handlers >= 2*c.cfg.MaxStreams:
		return streamError(b.streamID, http2.ErrCodeRefusedStream)
	case c.tooLarge():
		c.refuse(http.StatusRequestHeaderFieldsTooLarge)
		return c.flood.spend(resetCost + creditPerResponse)
	case !valid:
		return streamError(b.streamID, http2.ErrCodeProtocol)
	case b.endsStream && c.tryHit():
		return nil
	}
	return c.startHandler()
}

// refuse answers the request just read with a bare status.
func (c *conn) refuse(status int) {
	st := c.openStream()
	start := c.beginHeaders(st.id)
	c.out.B = appendStatus(c.out.B, status)
	c.out.endHeaders(start, true)
	c.responseEnded(st)
}

// onTrailers takes a header block on a stream that was opened before.
func (c *conn) onTrailers() error {
	b := &c.block
	st := c.streams[b.streamID]
	switch {
	case st == nil && c.ignores(b.streamID):
		return c.flood.spend(1)
	case st == nil:
		return http2.ConnectionError(http2.ErrCodeStreamClosed)
	case st.requestEnded:
		return streamError(st.id, http2.ErrCodeStreamClosed)
	case !b.endsStream || b.malformed || b.hasPseudo || c.tooLarge():
		return streamError(st.id, http2.ErrCodeProtocol)
	}
	st.body.trailers = c.request.header()
	return st.body.end()
}
