package listener

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/socket"
)

// guard adds to the stock servers what they lack: Alt-Svc, a limit on clients
// that stop sending a body or stop opening a stream's window, and the right way
// to close an HTTP/1 connection.
type guard struct {
	next   http.Handler
	log    *slog.Logger
	stall  time.Duration
	altSvc []string
}

func (g guard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer g.logPanic()
	if g.altSvc != nil {
		w.Header()["Alt-Svc"] = g.altSvc
	}
	var body *stallBody
	if r.ContentLength != 0 {
		restoreExpect(r)
		// A copy, because net/http inspects the original's body afterwards. HTTP/3 does not, and it puts the
		// trailers in the original.
		if r.ProtoMajor < 3 {
			r = r.WithContext(r.Context())
		}
		body = &stallBody{ReadCloser: r.Body, control: http.NewResponseController(w), stall: g.stall, onHTTP1: r.ProtoMajor == 1}
		if conn, tells := r.Context().Value(connKey{}).(interface{ BodyArrived() bool }); tells && r.ProtoMajor == 1 {
			body.arrived = conn.BodyArrived()
		}
		r.Body = body
	}
	returned := false
	if sock, _ := r.Context().Value(socketKey{}).(*socket.Conn); sock != nil && r.ProtoMajor == 1 {
		sock.Linger(false)
		defer func() {
			if !returned && r.ProtoMinor == 0 {
				sock.Reset() // Without chunks, a plain close would pass for the end of the body.
			}
			sock.Linger(body != nil && !body.ended.Load())
		}()
	}
	if stream, ok := w.(streamWriter); ok && r.ProtoMajor >= 2 {
		writer := &stallWriter{stream, g.stall, r.ProtoMajor == 3}
		defer writer.arm() // for what the server sends after the handler
		w = writer
	}
	g.next.ServeHTTP(w, r)
	returned = true
}

type (
	socketKey struct{}
	connKey   struct{}
)

// withSocket is for http.Server.ConnContext.
func withSocket(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(context.WithValue(ctx, connKey{}, conn), socketKey{}, socket.Beneath(conn))
}

// restoreExpect puts back the Expect field that net/http's HTTP/2 server removes. Only its body remembers it.
func restoreExpect(r *http.Request) {
	if body := reflect.Indirect(reflect.ValueOf(r.Body)); r.ProtoMajor == 2 && body.Kind() == reflect.Struct {
		if awaits := body.FieldByName("needsContinue"); awaits.Kind() == reflect.Bool && awaits.Bool() {
			r.Header.Set("Expect", "100-continue")
		}
	}
}

// logPanic reports a handler's bug in one way on every protocol.
func (g guard) logPanic() {
	if cause := recover(); cause != nil {
		fastpath.LogPanic(g.log, cause)
		panic(http.ErrAbortHandler)
	}
}

// stallBody fails a read that waits longer than the stall timeout.
type stallBody struct {
	io.ReadCloser
	control *http.ResponseController
	stall   time.Duration
	// onHTTP1 leaves the deadline standing between reads, for net/http's own
	// read of what the handler does not want. On a stream it would end the body.
	onHTTP1 bool
	arrived bool
	ended   atomic.Bool

	mu      sync.Mutex
	mayIdle bool
}

// Arrived reports whether the whole body came with the request's head.
func (b *stallBody) Arrived() bool { return b.arrived }

// AllowSilence lifts the stall timeout, also from a read that is waiting. HTTP/1.1 has no conversations.
func (b *stallBody) AllowSilence() {
	if b.onHTTP1 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mayIdle = true
	_ = b.control.SetReadDeadline(time.Time{})
}

func (b *stallBody) arm() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.mayIdle {
		_ = b.control.SetReadDeadline(time.Now().Add(b.stall))
	}
}

func (b *stallBody) Read(p []byte) (int, error) {
	if !b.arrived {
		b.arm()
	}
	n, err := b.ReadCloser.Read(p)
	b.ended.Store(err == io.EOF)
	if err == nil && !b.onHTTP1 || err == io.EOF {
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}

// streamWriter is the response writer of the stock HTTP/2 and HTTP/3 servers.
type streamWriter interface {
	http.ResponseWriter
	FlushError() error
	SetWriteDeadline(time.Time) error
}

// stallWriter fails a write that makes no progress for the stall timeout.
type stallWriter struct {
	streamWriter
	stall time.Duration
	// onQUIC says that a deadline only interrupts a write, which can go on.
	// On HTTP/2 it resets the stream, even between writes.
	onQUIC bool
}

// stallChunk is the progress that HTTP/2 must make within the stall timeout.
const stallChunk = 64 << 10

func (w *stallWriter) Write(p []byte) (written int, err error) {
	defer w.disarm()
	for {
		w.arm()
		n, err := w.writeSome(p[written:])
		written += n
		slow := w.onQUIC && n > 0 && errors.Is(err, os.ErrDeadlineExceeded)
		if err != nil && !slow || written == len(p) {
			return written, err
		}
	}
}

var stallChunks = sync.Pool{New: func() any { return new([stallChunk]byte) }}

// writeSome gives the stock HTTP/2 server a copy. When a stream is reset, its Write returns while another goroutine
// may have yet to frame the bytes, and by then p's memory may hold another user's response.
func (w *stallWriter) writeSome(p []byte) (int, error) {
	if w.onQUIC {
		return w.streamWriter.Write(p)
	}
	chunk := stallChunks.Get().(*[stallChunk]byte)
	n, err := w.streamWriter.Write(chunk[:copy(chunk[:], p)])
	if err == nil {
		stallChunks.Put(chunk)
	}
	return n, err
}

func (w *stallWriter) WriteHeader(status int) {
	if w.onQUIC && status < http.StatusOK {
		w.arm() // it is sent at once, under flow control
	}
	if _, stated := w.Header()["Content-Length"]; w.onQUIC && status >= http.StatusOK && !stated {
		w.Header()["Content-Length"] = nil // or a HEAD, 204 or 304 would get one of 0
	}
	w.streamWriter.WriteHeader(status)
}

func (w *stallWriter) FlushError() error {
	w.arm()
	defer w.disarm()
	return w.streamWriter.FlushError()
}

func (w *stallWriter) Flush()                      { _ = w.FlushError() }
func (w *stallWriter) Unwrap() http.ResponseWriter { return w.streamWriter }
func (w *stallWriter) arm()                        { _ = w.SetWriteDeadline(time.Now().Add(w.stall)) }

func (w *stallWriter) disarm() {
	if !w.onQUIC {
		_ = w.SetWriteDeadline(time.Time{})
	}
}
