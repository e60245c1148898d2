package listener

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/covey-cdn/covey/edge/internal/serve/certs"
)

// client speaks one protocol to a test server.
type client struct {
	*http.Client
	server *Server
	url    string
	major  int
}

// eachProtocol runs test against a fresh server over every way in.
func eachProtocol(t *testing.T, limits Limits, test func(t *testing.T, start func(http.HandlerFunc) client)) {
	for _, way := range []struct {
		name, scheme string
		major        int
		own          bool
	}{
		{"h1", "http", 1, true}, {"h1-tls", "https", 1, true}, {"h3", "https", 3, true},
		{"h2c", "http", 2, true}, {"h2", "https", 2, true},
		{"h1-stock", "https", 1, false}, {"h2c-stock", "http", 2, false}, {"h2-stock", "https", 2, false},
	} {
		t.Run(way.name, func(t *testing.T) {
			t.Parallel()
			test(t, func(handler http.HandlerFunc) client {
				s := serve(t, Config{Plain: "127.0.0.1:0", TLS: "127.0.0.1:0", Stock: !way.own, Limits: limits}, handler)
				addr := s.TLSAddr()
				if way.scheme == "http" {
					addr = s.PlainAddr()
				}
				return client{&http.Client{Transport: transport(t, way.major)}, s, way.scheme + "://" + addr, way.major}
			})
		})
	}
}

func serve(t *testing.T, cfg Config, handler http.Handler) *Server {
	t.Helper()
	cert, err := certs.SelfSigned()
	if err != nil {
		t.Fatal(err)
	}
	cfg.TLSConfig = &tls.Config{Certificates: []tls.Certificate{*cert}}
	s, err := Listen(cfg)
	if err != nil {
		t.Fatal(err)
	}
	s.Serve(handler)
	t.Cleanup(func() { _ = s.Shutdown(t.Context()) })
	return s
}

func transport(t *testing.T, major int) http.RoundTripper {
	insecure := &tls.Config{InsecureSkipVerify: true}
	if major == 3 {
		h3 := &http3.Transport{TLSClientConfig: insecure}
		t.Cleanup(func() { h3.Close() })
		return h3
	}
	tcp := &http.Transport{TLSClientConfig: insecure, Protocols: new(http.Protocols)}
	tcp.Protocols.SetHTTP1(major == 1)
	tcp.Protocols.SetHTTP2(major == 2)
	tcp.Protocols.SetUnencryptedHTTP2(major == 2)
	t.Cleanup(tcp.CloseIdleConnections)
	return tcp
}

func (c client) get(t *testing.T) *http.Response {
	t.Helper()
	resp, err := c.Get(c.url)
	if err != nil {
		t.Fatal(err)
	}
	return resp
}

func TestEchoAndAltSvc(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{}, func(t *testing.T, start func(http.HandlerFunc) client) {
		c := start(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			_, _ = w.Write(body)
		})
		sent := strings.Repeat("covey", 100_000)
		resp, err := c.Post(c.url, "text/plain", strings.NewReader(sent))
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		if got, err := io.ReadAll(resp.Body); err != nil || string(got) != sent || resp.ProtoMajor != c.major {
			t.Errorf("got %d bytes over %s, error %v", len(got), resp.Proto, err)
		}
		want := ""
		if _, port, _ := net.SplitHostPort(c.server.TLSAddr()); resp.TLS != nil && c.major < 3 {
			want = fmt.Sprintf(`h3=":%s"; ma=3600`, port)
		}
		if got := resp.Header.Get("Alt-Svc"); got != want {
			t.Errorf("Alt-Svc = %q, want %q", got, want)
		}
	})
}

func TestAbortIsAnErrorForTheClient(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{}, func(t *testing.T, start func(http.HandlerFunc) client) {
		headersSeen := make(chan struct{})
		c := start(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "half")
			_ = http.NewResponseController(w).Flush()
			<-headersSeen
			panic(http.ErrAbortHandler)
		})
		resp := c.get(t)
		defer resp.Body.Close()
		close(headersSeen)
		if body, err := io.ReadAll(resp.Body); err == nil {
			t.Errorf("short success: %q", body)
		}
	})
}

func TestOversizedHeadersAreRefused(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{MaxHeaderBytes: 4096}, func(t *testing.T, start func(http.HandlerFunc) client) {
		c := start(func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") })
		req, _ := http.NewRequest(http.MethodGet, c.url, nil)
		req.Header.Set("Big", strings.Repeat("x", 10_000))
		resp, err := c.Do(req)
		if err != nil {
			return // Multiplexed clients refuse by themselves once they know the limit.
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusRequestHeaderFieldsTooLarge {
			t.Errorf("status %d", resp.StatusCode)
		}
	})
}

func TestClientThatStopsReadingIsCutOff(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{StallTimeout: 200 * time.Millisecond}, func(_ *testing.T, start func(http.HandlerFunc) client) {
		cutOff := make(chan struct{})
		c := start(func(w http.ResponseWriter, _ *http.Request) {
			defer close(cutOff)
			chunk := make([]byte, 256<<10)
			for {
				if _, err := w.Write(chunk); err != nil {
					return
				}
			}
		})
		if resp, err := c.Get(c.url); err == nil {
			defer resp.Body.Close()
		}
		<-cutOff
	})
}

// The handler's last bytes are buffered, so the server sends them after it has returned.
func TestHTTP3StreamThatStallsAfterTheHandlerIsReset(t *testing.T) {
	t.Parallel()
	s := serve(t, Config{TLS: "127.0.0.1:0", Limits: Limits{StallTimeout: 200 * time.Millisecond}},
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Large", strings.Repeat("~", 4000))
		}))
	conn, err := quic.DialAddr(t.Context(), s.TLSAddr(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h3"}},
		&quic.Config{InitialStreamReceiveWindow: 100, MaxStreamReceiveWindow: 100})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.CloseWithError(0, "") }()
	stream, err := new(http3.Transport).NewClientConn(conn).OpenRequestStream(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	req, _ := http.NewRequest(http.MethodGet, "https://"+s.TLSAddr(), nil)
	if err := stream.SendRequestHeader(req); err != nil {
		t.Fatal(err)
	}
	<-stream.Context().Done()
	if reset, ok := errors.AsType[*quic.StreamError](context.Cause(stream.Context())); !ok || reset.ErrorCode == quic.StreamErrorCode(http3.ErrCodeNoError) {
		t.Errorf("the stream ended with %v", context.Cause(stream.Context()))
	}
}

func TestClientThatStopsSendingIsCutOff(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{StallTimeout: 200 * time.Millisecond}, func(t *testing.T, start func(http.HandlerFunc) client) {
		body, sender := io.Pipe()
		failure := make(chan error, 1)
		c := start(func(_ http.ResponseWriter, r *http.Request) {
			_, err := io.ReadAll(r.Body)
			failure <- err
			sender.Close()
		})
		go func() { _, _ = io.WriteString(sender, "a start") }()
		if resp, err := c.Post(c.url, "text/plain", body); err == nil {
			resp.Body.Close()
		}
		if err := <-failure; err == nil {
			t.Error("the stalled body read as complete")
		}
	})
}

// net/http reads what a handler has left of an HTTP/1.1 body.
func TestClientThatStopsSendingAnUnwantedBodyIsCutOff(t *testing.T) {
	t.Parallel()
	const rest = " HTTP/1.1\r\nHost: a.test\r\nContent-Length: 100\r\n"
	for name, head := range map[string]string{
		"unread":          "POST /" + rest,
		"partly read":     "POST /part" + rest,
		"never handled":   "OPTIONS *" + rest,
		"bad expectation": "POST /" + rest + "Expect: more\r\n",
	} {
		for _, stock := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " stock=", stock), func(t *testing.T) {
				t.Parallel()
				limits := Limits{HeaderTimeout: 500 * time.Millisecond, StallTimeout: 200 * time.Millisecond}
				s := serve(t, Config{Plain: "127.0.0.1:0", Stock: stock, Limits: limits}, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
					if r.URL.Path == "/part" {
						_, _ = r.Body.Read(make([]byte, 1))
					}
				}))
				conn, err := net.Dial("tcp", s.PlainAddr())
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				_ = conn.SetDeadline(time.Now().Add(time.Minute))
				_, _ = io.WriteString(conn, head+"\r\na start")
				if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
					t.Error("the connection stays open")
				}
			})
		}
	}
}

func TestHandlerCanInterruptItsOwnRead(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{StallTimeout: time.Hour}, func(t *testing.T, start func(http.HandlerFunc) client) {
		body, sender := io.Pipe()
		c := start(func(w http.ResponseWriter, r *http.Request) {
			defer sender.Close()
			failure := make(chan error, 1)
			go func() {
				_, err := io.ReadAll(r.Body)
				failure <- err
			}()
			for len(failure) == 0 {
				if err := http.NewResponseController(w).SetReadDeadline(time.Now()); err != nil {
					t.Error(err)
					return
				}
				runtime.Gosched()
			}
			if err := <-failure; !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the read ended with %v", err)
			}
		})
		go func() { _, _ = io.WriteString(sender, "a start") }()
		if resp, err := c.Post(c.url, "text/plain", body); err == nil {
			resp.Body.Close()
		}
	})
}

func TestShutdownFinishesRequestsUnderWay(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{}, func(t *testing.T, start func(http.HandlerFunc) client) {
		finish := make(chan struct{})
		c := start(func(w http.ResponseWriter, _ *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-finish
			_, _ = io.WriteString(w, "whole")
		})
		resp := c.get(t)
		done := make(chan error)
		go func() { done <- c.server.Shutdown(context.Background()) }()
		for {
			probe, err := net.Dial("tcp", c.server.PlainAddr())
			if err != nil {
				break
			}
			probe.Close()
		}
		close(finish)
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if string(body) != "whole" || err != nil {
			t.Errorf("got %q, %v", body, err)
		}
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
}

func TestShutdownKeepsItsDeadline(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{}, func(t *testing.T, start func(http.HandlerFunc) client) {
		c := start(func(w http.ResponseWriter, _ *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-t.Context().Done()
		})
		resp := c.get(t)
		defer resp.Body.Close()
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if err := c.server.Shutdown(ended); !errors.Is(err, context.Canceled) {
			t.Errorf("Shutdown = %v", err)
		}
		if _, err := io.ReadAll(resp.Body); err == nil {
			t.Error("a response that was cut off read as complete")
		}
	})
}

func TestConnectionsBeyondTheLimitAreRefused(t *testing.T) {
	t.Parallel()
	eachProtocol(t, Limits{MaxConnections: 1}, func(t *testing.T, start func(http.HandlerFunc) client) {
		first := start(func(http.ResponseWriter, *http.Request) {})
		first.get(t).Body.Close()
		second := &http.Client{Transport: transport(t, first.major)}
		if resp, err := second.Get(first.url); err == nil {
			resp.Body.Close()
			t.Fatal("a second connection was served")
		}
		first.CloseIdleConnections()
		for first.server.Connections() > 0 {
			runtime.Gosched()
		}
		resp, err := second.Get(first.url)
		if err != nil {
			t.Fatalf("the freed place was not given out: %v", err)
		}
		resp.Body.Close()
	})
}

func TestPortInUse(t *testing.T) {
	first := serve(t, Config{Plain: "127.0.0.1:0"}, http.NotFoundHandler())
	_, err := Listen(Config{Plain: "127.0.0.1:0", TLS: first.PlainAddr()})
	if want := "cannot listen on " + first.PlainAddr() + ": address already in use"; err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}
