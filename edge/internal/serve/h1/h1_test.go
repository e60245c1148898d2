package h1

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/socket"
)

var large = strings.Repeat("0123456789abcdefg", 1<<16)

func newServer() *Server {
	return &Server{
		MaxHeaderBytes: 64 << 10, HeaderTimeout: time.Minute, IdleTimeout: 64 * time.Minute, Logger: slog.New(slog.DiscardHandler),
		Hit: func(r *fastpath.Request, w *fastpath.Response) bool {
			w.Status = http.StatusOK
			w.Add("Content-Length", "4") // right for /hit alone
			if r.Method == http.MethodGet {
				w.Body = []byte(map[string]string{"/hit": "hook", "/large": large}[r.Path])
			}
			return r.Path == "/hit" || r.Path == "/large"
		},
	}
}

// httpServer's handler answers with the word "handler" and the request's body.
func httpServer(s *Server) *http.Server {
	return &http.Server{
		ConnState: Track, ReadHeaderTimeout: s.HeaderTimeout, IdleTimeout: s.IdleTimeout,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var body []byte
			if r.URL.Path != "/unread" {
				body, _ = io.ReadAll(r.Body)
			}
			fmt.Fprintf(w, "handler%s", body)
		}),
	}
}

type wrapping struct {
	net.Listener
	server *Server
}

func (l wrapping) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.server.Wrap(socket.New(conn, time.Minute)), nil
}

func get(path string, fields ...string) string {
	return "GET " + path + " HTTP/1.1\r\nHost: a.test\r\n" + strings.Join(append(fields, "\r\n"), "\r\n")
}

func post(path, body string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: a.test\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
}

func readBody(t *testing.T, in *bufio.Reader, method string) string {
	t.Helper()
	resp, err := http.ReadResponse(in, &http.Request{Method: method})
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	return string(body)
}

func TestWhoAnswersWhat(t *testing.T) {
	hit := get("/hit")
	type exchange struct{ request, reply string }
	for name, exchanges := range map[string][]exchange{
		"hits resume after a miss":  {{hit, "hook"}, {get("/miss"), "handler"}, {get("/large"), large}, {hit, "hook"}},
		"HEAD":                      {{"HEAD" + hit[3:], ""}, {hit, "hook"}},
		"a body is not a request":   {{post("/", hit), "handler" + hit}, {post("/unread", hit), "handler"}, {hit, "hook"}},
		"nor is the body of a GET":  {{"GET" + post("/hit", hit)[4:], "handler" + hit}, {hit, "hook"}},
		"fields that net/http uses": {{get("/hit", "Pragma: no-cache"), "handler"}, {get("/hit", "Connection: x"), "handler"}, {hit, "hook"}},
		"chunked": {
			{"POST" + get("/", "Transfer-Encoding: chunked")[3:] + fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(hit), hit), "handler" + hit},
			{hit, "handler"},
		},
		"bare line feeds": {{"GET /hit HTTP/1.1\nHost: a.test\n\n", "handler"}, {hit, "handler"}},
		"folded line":     {{get("/hit", "A: b", " c"), "handler"}, {hit, "handler"}},
		"large head":      {{get("/hit", "A: "+large[:5000]), "handler"}, {hit, "handler"}},
	} {
		exchanges = slices.Insert(exchanges, 0, exchange{hit, "handler"}) // the first is always net/http's
		for _, pace := range []string{"in turn", "pipelined", "byte by byte"} {
			t.Run(name+"/"+pace, func(t *testing.T) {
				s, server := newServer(), httptest.NewUnstartedServer(nil)
				server.Listener, server.Config = wrapping{server.Listener, s}, httpServer(s)
				server.Start()
				defer server.Close()
				conn, err := net.Dial("tcp", server.Listener.Addr().String())
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				var all strings.Builder
				for _, e := range exchanges {
					all.WriteString(e.request)
				}
				switch pace {
				case "pipelined":
					_, _ = io.WriteString(conn, all.String())
				case "byte by byte":
					go func() { _, _ = io.Copy(conn, iotest.OneByteReader(strings.NewReader(all.String()))) }()
				}
				in := bufio.NewReader(conn)
				for i, e := range exchanges {
					if pace == "in turn" {
						_, _ = io.WriteString(conn, e.request)
					}
					if got := readBody(t, in, strings.Fields(e.request)[0]); got != e.reply {
						t.Fatalf("reply %d is %.80q, want %.80q", i, got, e.reply)
					}
				}
			})
		}
	}
}

// onePipe is a listener with one connection, for virtual time.
type onePipe chan net.Conn

func (l onePipe) Close() error   { close(l); return nil }
func (l onePipe) Addr() net.Addr { return new(net.TCPAddr) }
func (l onePipe) Accept() (net.Conn, error) {
	if conn, ok := <-l; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func connectInMemory(t *testing.T, s *Server) (net.Conn, *bufio.Reader) {
	near, far := net.Pipe()
	ln, server := make(onePipe, 1), httpServer(s)
	ln <- far
	go func() { _ = server.Serve(wrapping{ln, s}) }()
	t.Cleanup(func() { server.Close() })
	in := bufio.NewReader(near)
	_, _ = io.WriteString(near, get("/"))
	readBody(t, in, http.MethodGet)
	return near, in
}

func TestTimeoutsCountFromTheLastHit(t *testing.T) {
	for unfinished, limit := range map[string]time.Duration{"": newServer().IdleTimeout, "GET /": newServer().HeaderTimeout} {
		synctest.Test(t, func(t *testing.T) {
			s := newServer()
			conn, in := connectInMemory(t, s)
			for range 3 {
				time.Sleep(s.IdleTimeout - time.Second)
				_, _ = io.WriteString(conn, get("/hit"))
				readBody(t, in, http.MethodGet)
			}
			if unfinished != "" {
				_, _ = io.WriteString(conn, unfinished)
			}
			start := time.Now()
			if _, err := in.ReadByte(); !errors.Is(err, io.EOF) || time.Since(start) < limit || time.Since(start) > limit+limit/64 {
				t.Errorf("after %v: %v, want the end after %v", time.Since(start), err, limit)
			}
		})
	}
}

func TestAnotherProtocolIsRefusedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, in := connectInMemory(t, newServer())
		start := time.Now()
		_, _ = io.WriteString(conn, "\x16\x03\x01\x0a")
		if reply, _ := in.ReadString('\n'); reply != "HTTP/1.1 400 Bad Request\r\n" || time.Since(start) > 0 {
			t.Errorf("got %q after %v", reply, time.Since(start))
		}
	})
}

func TestDrainWaitsForAHitUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		conn, in := connectInMemory(t, s)
		_, _ = io.WriteString(conn, get("/large"))
		synctest.Wait()
		brief, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if s.Drain(brief) == nil {
			t.Error("drained in the middle of a hit")
		}
		if readBody(t, in, http.MethodGet) != large || s.Drain(t.Context()) != nil {
			t.Error("the hit did not finish")
		}
		_, _ = io.WriteString(conn, get("/hit"))
		if got := readBody(t, in, http.MethodGet); got != "handler" {
			t.Errorf("answered by the %s while draining", got)
		}
	})
}

// FuzzParse holds parse to net/http: both must see the same request, ending at the same byte.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		get("/a?b", "Cookie: a", "cookie:\tb ", "X:"), post("/", "12345"), get("/", "Content-Length: +1"), get("/", "Host: b"),
		get("/", "Transfer-Encoding: chunked"), get("/", "A: b\nContent-Length: 1"), get("/", "Pragma: no-cache"), get("/%zz"),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, head string) {
		var ours fastpath.Request
		framing, ok := parse(head, &ours)
		if !ok {
			return
		}
		in := bufio.NewReader(strings.NewReader(head))
		theirs, err := http.ReadRequest(in)
		if err != nil {
			if !strings.Contains(err.Error(), "invalid URL escape") { // nothing is ever stored under such a name
				t.Fatal(err)
			}
			return
		}
		if _, err := in.ReadByte(); err == nil || theirs.ContentLength != framing.bodyLength ||
			theirs.Method != ours.Method || theirs.RequestURI != ours.Path || theirs.Host != ours.Authority {
			t.Fatalf("we read %+v, %+v; net/http read %+v", ours, framing, theirs)
		}
		if !framing.plain {
			return
		}
		header := http.Header{}
		for _, field := range ours.Fields {
			header.Add(field.Name, field.Value)
		}
		if theirs.Close || fmt.Sprintf("%q", header) != fmt.Sprintf("%q", theirs.Header) {
			t.Fatalf("we read %q, net/http read %q", header, theirs.Header)
		}
	})
}
