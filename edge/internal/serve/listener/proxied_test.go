package listener

import (
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/socket"
)

type wrappingListener struct{ net.Listener }

func (l wrappingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return socket.New(conn, time.Minute), nil
}

func listenBehind(t *testing.T, trusted bool) (ln net.Listener, dial func(text string) *net.TCPConn) {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{cfg: Config{IsProxy: func(netip.Addr) bool { return trusted }, Limits: Limits{HeaderTimeout: time.Minute}, Logger: slog.New(slog.DiscardHandler)}}
	ln = s.listenProxied(wrappingListener{port})
	t.Cleanup(func() { ln.Close() })
	return ln, func(text string) *net.TCPConn {
		conn, err := net.Dial("tcp", port.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		_, _ = io.WriteString(conn, text)
		return conn.(*net.TCPConn)
	}
}

func TestProxyHeaders(t *testing.T) {
	const v1, v2 = "PROXY TCP4 192.0.2.1 10.0.0.1 1234 80\r\n", "\r\n\r\n\x00\r\nQUIT\n"
	request := "POST / HTTP/1.1\r\n\r\n" + strings.Repeat("body", 200)
	for _, c := range []struct {
		trusted              bool
		header, client, kept string
	}{
		{true, v1, "192.0.2.1:1234", ""},
		{true, "PROXY TCP6 2001:db8::1 ::1 1234 80\r\n", "[2001:db8::1]:1234", ""},
		{true, v2 + "\x21\x11\x00\x0c\xc0\x00\x02\x02\x0a\x00\x00\x01\x04\xd2\x00\x50", "192.0.2.2:1234", ""},
		{true, v2 + "\x20\x00\x00\x00", "127.0.0.1:", ""}, // the balancer's own health check
		{true, "PROXY UNKNOWN\r\n", "127.0.0.1:", ""},
		{true, "", "127.0.0.1:", ""},
		{true, v1 + "PROXY TCP4 10.0.0.9 10.0.0.1 1 80\r\n", "192.0.2.1:1234", "PROXY TCP4 10.0.0.9 10.0.0.1 1 80\r\n"},
		{false, v1, "127.0.0.1:", v1},
	} {
		ln, dial := listenBehind(t, c.trusted)
		_ = dial(c.header + request).CloseWrite()
		conn, err := ln.Accept()
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(conn)
		if string(got) != c.kept+request || !strings.HasPrefix(conn.RemoteAddr().String(), c.client) {
			t.Errorf("%q: from %s came %.50q, %v", c.header, conn.RemoteAddr(), got, err)
		}
		if done, err := conn.(*socket.Conn).TryWrite([]byte("x")); !done {
			t.Errorf("%q: the socket is no longer written directly: %v", c.header, err)
		}
		conn.Close()
	}
}

func TestSilentOrBadHeadersHoldUpNobody(t *testing.T) {
	ln, dial := listenBehind(t, true)
	silent := dial("")
	if _, err := dial("PROXY TCP4 nonsense\r\n").Read(make([]byte, 1)); err == nil {
		t.Error("a bad header was answered")
	}
	dial("PROXY TCP4 192.0.2.1 10.0.0.1 1234 80\r\n")
	conn, err := ln.Accept()
	if err != nil || conn.RemoteAddr().String() != "192.0.2.1:1234" {
		t.Fatalf("accepted %v, %v", conn, err)
	}
	conn.Close()
	ln.Close()
	if _, err := silent.Read(make([]byte, 1)); err == nil {
		t.Error("a connection outlives its listener")
	}
}
