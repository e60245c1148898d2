package peer

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/covey-cdn/covey/internal/socket"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// streamWindow bounds what an entry edge buffers for each slow client. The link's own window never closes,
	// so that no such client holds up another.
	streamWindow = 256 << 10
	linkWindow   = 1 << 30
	// maxStreams is what every release's peer port allows.
	maxStreams   = 1000
	maxFrameSize = 16 << 10
	tableSize    = 4096
	// safeHeaderSize holds until the peer has stated its limit. Go's server hangs up on a header far above that.
	safeHeaderSize = 32 << 10

	// checksPerTimeout is how finely silence is measured. Counting checks keeps a stall of this process from
	// being blamed on the peer.
	checksPerTimeout = 4
	// minPingTimeout keeps a busy link, with every request on it, from being taken for a dead one.
	minPingTimeout = 3 * time.Second
	idleTimeout    = time.Minute
)

var (
	errSilent   = fmt.Errorf("%w: silent for longer than peer_timeout", ErrBroken)
	errSlow     = errors.New("no answer to this request within peer_timeout")
	errTooLarge = errors.New("the request's header is too large for the hop")
	errIdle     = errors.New("the link is not needed")
)

// A link is one connection to a peer. It takes requests from the start, while it is still being dialled.
type link struct {
	client *Client
	addr   string
	life   context.Context
	end    context.CancelCauseFunc
	due    chan struct{}
	heard  atomic.Bool

	mu      sync.Mutex
	streams map[uint32]*Body
	nextID  uint32
	// retired is set once the link takes no more requests.
	retired       bool
	maxStreams    int
	maxHeaderSize int
	out, block    bytes.Buffer
	framer        *http2.Framer // writes to out, which cannot fail
	encoder       *hpack.Encoder
}

func startLink(c *Client, addr string) *link {
	l := &link{
		client: c, addr: addr, due: make(chan struct{}, 1),
		streams: map[uint32]*Body{}, nextID: 1, maxStreams: maxStreams, maxHeaderSize: safeHeaderSize,
	}
	l.life, l.end = context.WithCancelCause(context.Background())
	l.framer, l.encoder = http2.NewFramer(&l.out, nil), hpack.NewEncoder(&l.block)
	l.out.WriteString(http2.ClientPreface)
	_ = l.framer.WriteSettings(http2.Setting{ID: http2.SettingEnablePush}, http2.Setting{ID: http2.SettingInitialWindowSize, Val: streamWindow})
	_ = l.framer.WriteWindowUpdate(0, linkWindow)
	go func() { l.end(fmt.Errorf("%w: %w", ErrBroken, l.connectAndSend())) }()
	go l.watch()
	return l
}

func (l *link) pingTimeout() time.Duration { return max(l.client.timeout, minPingTimeout) }

func (l *link) connectAndSend() error {
	raw, err := (&net.Dialer{Timeout: l.client.timeout}).DialContext(l.life, "tcp", l.addr)
	if err != nil {
		return err
	}
	context.AfterFunc(l.life, func() { raw.Close() })
	sock := socket.New(raw, l.pingTimeout())
	sock.ReadAhead = true
	var conn net.Conn = sock
	if l.client.tls != nil {
		secure := tls.Client(sock, l.client.tls)
		if err := secure.Handshake(); err != nil {
			return err
		}
		conn = sock.Gathering(secure)
	}
	go func() { l.end(fmt.Errorf("%w: %w", ErrBroken, newReceiver(l, conn).run())) }()
	return l.send(conn)
}

func (l *link) send(conn io.Writer) error {
	var batch bytes.Buffer
	for {
		select {
		case <-l.due:
		case <-l.life.Done():
			return nil
		}
		runtime.Gosched() // The rest of a page's requests are ready to run, and can join this write.
		l.mu.Lock()
		batch, l.out = l.out, batch
		l.mu.Unlock()
		if _, err := batch.WriteTo(conn); err != nil {
			return err
		}
	}
}

// open sends a request, whose response goes to body.
func (l *link) open(body *Body, req *http.Request, hop Hop) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.retired || len(l.streams) >= l.maxStreams {
		return errUntaken
	}
	var room [32]hpack.HeaderField
	fields, size := appendFields(room[:0], req, hop), 0
	for _, f := range fields {
		size += int(f.Size())
	}
	if size > l.maxHeaderSize {
		return errTooLarge
	}
	l.block.Reset()
	for _, f := range fields {
		_ = l.encoder.WriteField(f)
	}
	body.link, body.id = l, l.nextID
	l.streams[body.id] = body
	l.nextID += 2
	l.retired = l.nextID > math.MaxInt32
	fragment := l.block.Next(maxFrameSize)
	_ = l.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: body.id, BlockFragment: fragment, EndStream: true, EndHeaders: l.block.Len() == 0})
	for l.block.Len() > 0 {
		fragment = l.block.Next(maxFrameSize)
		_ = l.framer.WriteContinuation(body.id, l.block.Len() == 0, fragment)
	}
	wait.Signal(l.due)
	return nil
}

func appendFields(fields []hpack.HeaderField, req *http.Request, hop Hop) []hpack.HeaderField {
	add := func(name, value string) { fields = append(fields, hpack.HeaderField{Name: name, Value: value}) }
	add(":method", req.Method)
	add(":scheme", "http") // The client's is in a field of its own.
	if req.Host != "" {
		add(":authority", req.Host)
	}
	// Sensitive keeps out of the table what is secret, or would only push out the fields that repeat.
	fields = append(fields, hpack.HeaderField{Name: ":path", Value: req.URL.RequestURI(), Sensitive: true})
	for name, lines := range req.Header {
		for _, line := range lines {
			if line != "" || name != "User-Agent" {
				fields = append(fields, hpack.HeaderField{Name: lowerName(name), Value: line, Sensitive: name == "Authorization" || name == "Cookie"})
			}
		}
	}
	for name, value := range hop.Fields() {
		add(lowerName(name), value)
	}
	return fields
}

// finish ends a stream, with io.EOF if its response is whole. The caller holds mu.
func (l *link) finish(body *Body, err error) {
	if body.err == nil {
		body.err = err
		delete(l.streams, body.id)
		wait.Signal(body.news)
	}
}

// cancel is finish for a stream that the peer may still be sending on.
func (l *link) cancel(body *Body, err error) {
	if body.err == nil {
		l.finish(body, err)
		_ = l.framer.WriteRSTStream(body.id, http2.ErrCodeCancel)
		wait.Signal(l.due)
	}
}

// watch applies the timeouts, and ends the streams with the link.
func (l *link) watch() {
	period := max(l.client.timeout/checksPerTimeout, time.Millisecond)
	var silent, idle time.Duration
	for range wait.Ticks(l.life, period) {
		l.mu.Lock()
		if idle += period; len(l.streams) > 0 {
			idle = 0
		}
		if silent += period; l.heard.Swap(false) || idle > 0 {
			silent = 0
		}
		switch {
		case idle > 0 && (l.retired || idle > idleTimeout):
			l.retired = true
			l.end(errIdle)
		case silent > l.client.timeout+l.pingTimeout():
			l.end(errSilent)
		case silent == period:
			_ = l.framer.WritePing(false, [8]byte{})
			wait.Signal(l.due)
		}
		l.giveUpOnOverdue(silent > l.client.timeout/2)
		l.mu.Unlock()
	}
	l.client.forget(l)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.retired = true
	for _, body := range l.streams {
		l.finish(body, context.Cause(l.life))
	}
}

// giveUpOnOverdue blames the peer only if it answers no ping either. The caller holds mu.
func (l *link) giveUpOnOverdue(silent bool) {
	cause := errSlow
	if silent {
		cause = errSilent
	}
	for _, body := range l.streams {
		if body.checks++; !body.answered && body.checks > checksPerTimeout {
			l.cancel(body, cause)
		}
	}
}
