package h2

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/socket"
)

var pattern = bytes.Repeat([]byte("0123456789abcdefg"), 1<<18)

// sizedHit answers /hit/N with N bytes.
func sizedHit(r *fastpath.Request, w *fastpath.Response) bool {
	digits, ok := strings.CutPrefix(r.Path, "/hit/")
	size, err := strconv.Atoi(digits)
	if !ok || err != nil || size < 0 || size > len(pattern) {
		return false
	}
	w.Status, w.Body = http.StatusOK, pattern[:size]
	w.Add("Content-Type", "text/plain")
	w.AddBytes("Content-Length", []byte(digits))
	return true
}

func testConfig(handler http.HandlerFunc) Config {
	return Config{
		Handler: handler, Hit: sizedHit, MaxStreams: 100, MaxHeaderBytes: 8 << 10,
		HeaderTimeout: time.Minute, IdleTimeout: 2 * time.Minute, StallTimeout: time.Minute,
		Logger: slog.New(slog.DiscardHandler),
	}
}

func untilCancelled(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// listen serves cleartext HTTP/2 on a loopback port.
func listen(t testing.TB, cfg Config) (*Server, string) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := NewServer(cfg)
	go func() {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			go server.ServeConn(socket.New(conn, cfg.StallTimeout), nil)
		}
	}()
	t.Cleanup(func() {
		ln.Close()
		_ = server.Shutdown(t.Context())
	})
	return server, ln.Addr().String()
}

// frameClient speaks to the server frame by frame. What it writes is sent in
// one piece when it next reads.
type frameClient struct {
	*http2.Framer
	t       testing.TB
	server  *Server
	conn    net.Conn
	unsent  bytes.Buffer
	encoded bytes.Buffer
	encoder *hpack.Encoder
}

func connect(t testing.TB, cfg Config, settings ...http2.Setting) *frameClient {
	t.Helper()
	server, addr := listen(t, cfg)
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	return greet(t, server, conn, settings...)
}

// connectInMemory is connect for virtual time.
func connectInMemory(t testing.TB, cfg Config, settings ...http2.Setting) *frameClient {
	server := NewServer(cfg)
	near, far := net.Pipe()
	go server.ServeConn(socket.New(far, cfg.StallTimeout), nil)
	t.Cleanup(func() { _ = server.Shutdown(t.Context()) })
	return greet(t, server, near, settings...)
}

func greet(t testing.TB, server *Server, conn net.Conn, settings ...http2.Setting) *frameClient {
	t.Cleanup(func() { conn.Close() })
	c := &frameClient{t: t, server: server, conn: conn}
	c.Framer = http2.NewFramer(&c.unsent, conn)
	c.AllowIllegalWrites = true
	c.ReadMetaHeaders = hpack.NewDecoder(tableSize, nil)
	c.encoder = hpack.NewEncoder(&c.encoded)
	c.unsent.WriteString(http2.ClientPreface)
	c.must(c.WriteSettings(settings...))
	c.barrier()
	return c
}

func window(n uint32) http2.Setting { return http2.Setting{ID: http2.SettingInitialWindowSize, Val: n} }

func (c *frameClient) must(err error) {
	if err != nil {
		c.t.Helper()
		c.t.Fatal(err)
	}
}

func (c *frameClient) encode(pairs ...string) []byte {
	c.encoded.Reset()
	for i := 0; i < len(pairs); i += 2 {
		c.must(c.encoder.WriteField(hpack.HeaderField{Name: pairs[i], Value: pairs[i+1]}))
	}
	return c.encoded.Bytes()
}

func (c *frameClient) headers(id uint32, end bool, pairs ...string) {
	c.must(c.WriteHeaders(http2.HeadersFrameParam{StreamID: id, EndStream: end, EndHeaders: true, BlockFragment: c.encode(pairs...)}))
}

func line(method, path string, more ...string) []string {
	return append([]string{":method", method, ":scheme", "http", ":authority", "a.test", ":path", path}, more...)
}

func (c *frameClient) get(id uint32, path string, more ...string) {
	c.headers(id, true, line("GET", path, more...)...)
}

func (c *frameClient) post(id uint32, more ...string) {
	c.headers(id, false, line("POST", "/", more...)...)
}

func (c *frameClient) send() error {
	_, err := c.unsent.WriteTo(c.conn)
	return err
}

func (c *frameClient) next() http2.Frame {
	c.t.Helper()
	_ = c.send() // the server may have hung up, and says why in a frame
	frame, err := c.ReadFrame()
	c.must(err)
	return frame
}

// await skips frames until one of type F.
func await[F http2.Frame](c *frameClient) F {
	c.t.Helper()
	for {
		frame := c.next()
		if wanted, ok := frame.(F); ok {
			return wanted
		}
		if frame.Header().Type == http2.FrameGoAway {
			c.t.Fatalf("got %+v, want %T", frame, *new(F))
		}
	}
}

// barrier returns once the server has dealt with all that was written, with
// the number of DATA bytes that came meanwhile.
func (c *frameClient) barrier() (data int) {
	c.t.Helper()
	// DATA is framed when output is flushed, so it may follow the first answer.
	for range 2 {
		c.must(c.WritePing(false, [8]byte{1}))
		for answered := false; !answered; {
			switch f := c.next().(type) {
			case *http2.PingFrame:
				answered = f.IsAck()
			case *http2.DataFrame:
				data += len(f.Data())
			case *http2.GoAwayFrame:
				c.t.Fatalf("GOAWAY %v", f.ErrCode)
			}
		}
	}
	return data
}

func (c *frameClient) wantStatus(id uint32, status string) *http2.MetaHeadersFrame {
	c.t.Helper()
	f := await[*http2.MetaHeadersFrame](c)
	if f.StreamID != id || f.PseudoValue("status") != status {
		c.t.Fatalf("stream %d has status %q, want stream %d with %q", f.StreamID, f.PseudoValue("status"), id, status)
	}
	return f
}

func (c *frameClient) wantReset(id uint32, code http2.ErrCode) {
	c.t.Helper()
	if f := await[*http2.RSTStreamFrame](c); f.StreamID != id || f.ErrCode != code {
		c.t.Fatalf("stream %d reset with %v, want stream %d with %v", f.StreamID, f.ErrCode, id, code)
	}
}

func (c *frameClient) wantGoAway(code http2.ErrCode) {
	c.t.Helper()
	if f := await[*http2.GoAwayFrame](c); f.ErrCode != code {
		c.t.Fatalf("GOAWAY %v, want %v", f.ErrCode, code)
	}
}

func (c *frameClient) wantClosed() {
	c.t.Helper()
	_ = c.send()
	if frame, err := c.ReadFrame(); !errors.Is(err, io.EOF) {
		c.t.Fatalf("got %v, %v, want the end of the connection", frame, err)
	}
}

// endOrder reads until n responses are complete, and lists them in that order.
func (c *frameClient) endOrder(n int) (ids []uint32) {
	for len(ids) < n {
		if f := await[*http2.DataFrame](c); f.StreamEnded() {
			ids = append(ids, f.StreamID)
		}
	}
	return ids
}
