package origin

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/internal/socket"
)

// endpoint is where and how an origin is reached.
type endpoint struct {
	// key is equal for endpoints that may share connections: the same address, timeout and verification.
	key              string
	network, address string
	name             *name       // nil if the address is literal
	tls              *tls.Config // nil for plain HTTP
	connectTimeout   time.Duration
	// timeout is how long the origin may stall.
	timeout time.Duration
}

// connectError is a failure before any of the request was sent.
type connectError struct{ cause error }

func (e *connectError) Error() string { return fmt.Sprintf("connect: %v", e.cause) }
func (e *connectError) Unwrap() error { return e.cause }

var errHeadTooLarge = errors.New("the response's header is too large (max_header_size)")

const unlimited = math.MaxInt64

// conn is an HTTP/1.1 connection to an origin. It has no goroutine: whoever holds it reads it.
type conn struct {
	transport net.Conn // sock, or TLS over it
	sock      *socket.Conn
	*buffers  // nil while it is idle
	// allowance is how much more may be read, and patience, if set, how long each read may wait.
	allowance int64
	patience  time.Duration

	key    string
	remote netip.Addr
	dialed time.Time
	// answered is when the last response began, and so no later than when the origin's idle timer did.
	answered time.Time
	// announced is the origin's idle timeout, if it has stated one.
	announced time.Duration
	expires   time.Time
	// sweeps counts those that have found it idle since it was last used.
	sweeps uint
}

// buffers are borrowed for one exchange, since an edge keeps hundreds of connections for the bursts.
type buffers struct {
	in  *bufio.Reader
	out *bufio.Writer
}

// readBuffer takes most responses whole, in one read.
const readBuffer = 8 << 10

var spareBuffers = sync.Pool{New: func() any { return &buffers{bufio.NewReaderSize(nil, readBuffer), bufio.NewWriter(nil)} }}

func (c *conn) borrowBuffers() {
	c.buffers = spareBuffers.Get().(*buffers)
	c.in.Reset(c)
	c.out.Reset(c)
}

// rest readies the connection for being idle. Nobody may be reading or writing it.
func (c *conn) rest() {
	spareBuffers.Put(c.buffers)
	c.buffers, c.patience, c.sweeps = nil, 0, 0
}

// dial connects to a configured endpoint. No request has a say in where, so none can lead an edge elsewhere.
func dial(ctx context.Context, to *endpoint) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, to.connectTimeout)
	defer cancel()
	raw, err := connect(ctx, to)
	if err != nil {
		return nil, &connectError{err}
	}
	c := &conn{sock: socket.New(raw, to.timeout), key: to.key, allowance: unlimited}
	if remote, is := raw.RemoteAddr().(*net.TCPAddr); is {
		c.remote = remote.AddrPort().Addr().Unmap()
	}
	if c.transport = c.sock; to.tls != nil {
		secure := tls.Client(c.sock, to.tls)
		if err := secure.HandshakeContext(ctx); err != nil {
			raw.Close()
			return nil, &connectError{err}
		}
		c.transport = secure
	}
	c.dialed = time.Now()
	c.expires = c.dialed.Add(spareLife)
	return c, nil
}

// connect waits for room in a Unix socket's backlog, as the kernel does by itself for TCP.
func connect(ctx context.Context, to *endpoint) (net.Conn, error) {
	var pauses backoff
	for {
		raw, err := new(net.Dialer).DialContext(ctx, to.network, to.address)
		if !errors.Is(err, syscall.EAGAIN) || pauses.wait(ctx) != nil {
			return raw, err
		}
	}
}

func (c *conn) Read(p []byte) (int, error) {
	if c.allowance <= 0 {
		return 0, errHeadTooLarge
	}
	if c.patience > 0 && !c.sock.Polling {
		_ = c.sock.SetReadDeadline(time.Now().Add(c.patience))
	}
	n, err := c.transport.Read(p[:min(int64(len(p)), c.allowance)])
	c.allowance -= int64(n)
	return n, err
}

// givesAll reports whether the next read brings all that has arrived, and not just a buffer's rest or a TLS record.
func (c *conn) givesAll() bool { return c.in.Buffered() == 0 && c.transport == net.Conn(c.sock) }

func (c *conn) Write(p []byte) (int, error) { return c.transport.Write(p) }

// ReadFrom keeps c.out from holding back the pieces of a request's body.
func (c *conn) ReadFrom(r io.Reader) (int64, error) { return io.Copy(c.transport, r) }

// close never waits, as TLS's own goodbye might.
func (c *conn) close() { c.sock.Close() }

func (c *conn) used() bool { return !c.answered.IsZero() }

// quiet reports whether the origin has neither closed the connection nor sent what nobody asked for.
func (c *conn) quiet() bool {
	c.sock.Polling = true
	_, err := c.transport.Read(make([]byte, 1))
	c.sock.Polling = false
	return errors.Is(err, os.ErrDeadlineExceeded)
}

// tunnel is a connection that has switched protocols.
type tunnel struct{ *conn }

func (t tunnel) Read(p []byte) (int, error) { return t.in.Read(p) }
func (t tunnel) Close() error               { return t.sock.Close() }
