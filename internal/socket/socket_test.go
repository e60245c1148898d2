package socket

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

func loopbackPair(t *testing.T) (*Conn, net.Conn) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	client, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	server, err := ln.Accept()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close(); server.Close() })
	return New(server, time.Minute), client
}

func TestBytesKeepTheirOrderWhenTheClientFallsBehind(t *testing.T) {
	conn, client := loopbackPair(t)
	var want []byte
	for i, done := 0, true; done; i++ {
		held, tried := bytes.Repeat([]byte{byte(i)}, 1000), bytes.Repeat([]byte{byte(i + 100)}, 100_000)
		want = append(append(want, held...), tried...)
		conn.Hold()
		_, _ = conn.Write(held)
		var err error
		if done, err = conn.TryWrite(tried); err != nil {
			t.Fatal(err)
		}
	}
	want = append(want, "last"...)
	go func() {
		_, _ = io.WriteString(conn, "last")
		_ = conn.CloseWrite()
	}()
	if got, err := io.ReadAll(client); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d bytes of %d, %v", len(got), len(want), err)
	}
}

func TestReadReportsDeadlineAndEnd(t *testing.T) {
	conn, client := loopbackPair(t)
	_ = conn.SetDeadline(time.Unix(1, 0))
	_, err := conn.Read(make([]byte, 1))
	if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
		t.Errorf("got %v, want a timeout", err)
	}
	_ = conn.SetDeadline(time.Time{})
	_, _ = io.WriteString(client, "all")
	client.Close()
	if got, err := io.ReadAll(conn); string(got) != "all" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestOnlyAStalledClientIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() {
			for range 5 {
				time.Sleep(50 * time.Second)
				_, _ = far.Read(make([]byte, 1))
			}
		}()
		if n, err := New(near, time.Minute).Write(make([]byte, 10)); n != 5 || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("wrote %d bytes, %v", n, err)
		}
	})
}

// lateWaking is a connection whose waiting writes are never woken, and which has room again at each new write.
type lateWaking struct {
	net.Conn
	deadline, full time.Time
}

func (c *lateWaking) SetWriteDeadline(t time.Time) error { c.deadline = t; return nil }

func (c *lateWaking) Write(p []byte) (n int, err error) {
	if time.Since(c.full) >= 30*time.Second {
		n, c.full = 1, time.Now()
	}
	if n == len(p) {
		return n, nil
	}
	time.Sleep(time.Until(c.deadline))
	return n, os.ErrDeadlineExceeded
}

func TestProgressCountsThoughTheKernelWakesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if n, err := New(&lateWaking{full: time.Now()}, time.Minute).Write(make([]byte, 10)); err != nil {
			t.Errorf("wrote %d bytes, %v", n, err)
		}
	})
}

func TestReadingAheadKeepsTheOrderAndThenHoldsNoBuffer(t *testing.T) {
	conn, client := loopbackPair(t)
	conn.ReadAhead = true
	want := bytes.Repeat([]byte("0123456789a"), 3*usualBatch/11)
	go func() {
		_, _ = client.Write(want)
		client.Close()
	}()
	if err := iotest.TestReader(conn, want); err != nil || conn.direct != nil && conn.direct.ahead.borrow != nil {
		t.Errorf("got the error %v, or a buffer is still borrowed", err)
	}
}

// records stands in for TLS: it writes a byte at a time, and says goodbye on closing.
type records struct {
	*Conn
	written func()
}

func (r records) Write(p []byte) (int, error) {
	defer r.written()
	for i := range p {
		if _, err := r.Conn.Write(p[i : i+1]); err != nil {
			return i, err
		}
	}
	return len(p), nil
}

func (r records) Close() error {
	_, _ = io.WriteString(r.Conn, "goodbye")
	return r.Conn.Close()
}

func TestGatheredRecordsShareAWriteThatCloseCanEnd(t *testing.T) {
	near, far := net.Pipe()
	conn, written, ended := New(near, time.Hour), make(chan struct{}, 2), make(chan error)
	secure := conn.Gathering(records{conn, func() { written <- struct{}{} }})
	go func() {
		_, _ = io.WriteString(secure, "taken")
		_, err := io.WriteString(secure, "stuck")
		ended <- err
	}()
	if n, err := far.Read(make([]byte, 100)); n != len("taken") {
		t.Errorf("one read brought %d bytes and %v", n, err)
	}
	<-written
	<-written
	secure.Close()
	if err := <-ended; err == nil {
		t.Error("a write that nobody read succeeded")
	}
}
