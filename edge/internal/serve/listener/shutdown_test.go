package listener

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

func TestIdleHTTP3ClientDoesNotHoldAShutdown(t *testing.T) {
	t.Parallel()
	s := serve(t, Config{TLS: "127.0.0.1:0"}, http.NotFoundHandler())
	// A bare connection reads no GOAWAY.
	conn, err := quic.DialAddr(t.Context(), s.TLSAddr(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{http3.NextProtoH3}}, nil)
	if err == nil {
		_, err = conn.AcceptUniStream(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if err := s.Shutdown(ctx); err != nil {
		t.Error(err)
	}
	<-conn.Context().Done()
	if closed, ok := errors.AsType[*quic.ApplicationError](context.Cause(conn.Context())); !ok || closed.ErrorCode != quic.ApplicationErrorCode(http3.ErrCodeNoError) {
		t.Errorf("the client was told %v", context.Cause(conn.Context()))
	}
}

func TestConnectionAcceptedBeforeAShutdownGetsItsAnswer(t *testing.T) {
	t.Parallel()
	for _, way := range []struct{ secure, stock bool }{{false, false}, {true, false}, {false, true}, {true, true}} {
		s := serve(t, Config{Plain: "127.0.0.1:0", TLS: "127.0.0.1:0", Stock: way.stock}, http.NotFoundHandler())
		addr := s.PlainAddr()
		if way.secure {
			addr = s.TLSAddr()
		}
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			t.Fatal(err)
		}
		for s.arrivals.none() {
			time.Sleep(time.Millisecond)
		}
		stopped := make(chan error)
		go func() { stopped <- s.Shutdown(t.Context()) }()
		for s.secure.SetDeadline(time.Time{}) == nil {
			time.Sleep(time.Millisecond)
		}
		if way.secure {
			conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
		}
		_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
		if resp, err := http.ReadResponse(bufio.NewReader(conn), nil); err != nil {
			t.Errorf("%+v: %v", way, err)
		} else {
			resp.Body.Close()
		}
		conn.Close()
		if err := <-stopped; err != nil {
			t.Errorf("%+v: %v", way, err)
		}
	}
}
