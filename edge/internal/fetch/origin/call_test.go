package origin

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/internal/config"
)

// serveFrames is an HTTP/2 origin that greets its first connections, and gives each frame on those to answer.
func serveFrames(t *testing.T, greets int, answer func(*http2.Framer, http2.Frame)) config.Origin {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ln.Close() })
	converse := func(conn net.Conn) {
		defer conn.Close()
		framer := http2.NewFramer(conn, conn)
		_, _ = io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
		_ = framer.WriteSettings()
		_ = framer.WriteWindowUpdate(0, 1<<30)
		for frame, err := framer.ReadFrame(); err == nil; frame, err = framer.ReadFrame() {
			answer(framer, frame)
		}
	}
	go func() {
		for range greets {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			go converse(conn)
		}
	}()
	return config.Origin{Scheme: "h2c", Host: ln.Addr().String()}
}

const everyConnection = 1 << 20

func sayNothing(*http2.Framer, http2.Frame) {}

func quietBody(t *testing.T) io.Reader {
	body, client := io.Pipe()
	t.Cleanup(func() { client.Close() })
	return body
}

func call(t *testing.T, p *Pool, method string, body io.Reader) error {
	req, _ := http.NewRequestWithContext(t.Context(), method, "/", body)
	req.Header.Set("Content-Type", "application/grpc")
	resp, err := p.RoundTrip(req)
	if err == nil {
		resp.Body.Close()
	}
	return err
}

func TestRefusedStreamIsSentAgainWithItsBody(t *testing.T) {
	for _, body := range []string{"", "order", strings.Repeat("a", maxReplay/2)} {
		var refusals atomic.Int64
		var got []byte
		origin := serveFrames(t, 1, func(framer *http2.Framer, frame http2.Frame) {
			if data, is := frame.(*http2.DataFrame); is {
				got = append(got, data.Data()...)
			}
			id := frame.Header().StreamID
			if id == 0 || !frame.Header().Flags.Has(http2.FlagDataEndStream) {
				return
			}
			if refusals.Add(1) <= 2*failuresUntilDown {
				_ = framer.WriteRSTStream(id, http2.ErrCodeRefusedStream)
			} else {
				writeOK(framer, id)
				_ = framer.WriteData(id, true, bytes.ToUpper(got))
			}
			got = nil
		})
		p := newPool(t, newClient(t, 4), nil, origin)
		if got, err := ask(t, p, http.MethodPost, strings.NewReader(body)); got != strings.ToUpper(body) || err != nil || p.servers[0].down.Load() {
			t.Errorf("of %d bytes, %d came back: %v", len(body), len(got), err)
		}
	}
}

func TestRefusedCallIsSentAgainWhileItsClientIsQuiet(t *testing.T) {
	origin := serveFrames(t, 1, func(framer *http2.Framer, frame http2.Frame) {
		data, is := frame.(*http2.DataFrame)
		if is && data.StreamID == 1 {
			_ = framer.WriteRSTStream(data.StreamID, http2.ErrCodeRefusedStream)
		} else if is && string(data.Data()) == "watch" {
			writeOK(framer, data.StreamID)
		}
	})
	if err := call(t, newPool(t, newClient(t, 4), nil, origin), http.MethodPost, io.MultiReader(strings.NewReader("watch"), quietBody(t))); err != nil {
		t.Error(err)
	}
}

func writeOK(framer *http2.Framer, stream uint32) {
	const status200 = 0x88 // in HPACK's static table
	_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: []byte{status200}, EndHeaders: true})
}

func refuseAll(framer *http2.Framer, frame http2.Frame) {
	if _, is := frame.(*http2.HeadersFrame); is {
		_ = framer.WriteRSTStream(frame.Header().StreamID, http2.ErrCodeRefusedStream)
	}
}

func TestOriginThatRefusesEveryStreamIsGivenUp(t *testing.T) {
	p := newPool(t, newClient(t, 4), func(s *config.Site) { s.ConnectTimeout = time.Second },
		serveFrames(t, everyConnection, refuseAll), serve(t, say("second")).Origin)
	expect(t, p, "second")
}

func TestQuietCallHearsOfItsReset(t *testing.T) {
	origin := serveFrames(t, 1, func(framer *http2.Framer, frame http2.Frame) {
		if _, is := frame.(*http2.DataFrame); is {
			_ = framer.WriteRSTStream(frame.Header().StreamID, http2.ErrCodeInternal)
		}
	})
	p := newPool(t, newClient(t, 4), func(s *config.Site) { s.OriginTimeout = time.Hour }, origin)
	err := call(t, p, http.MethodPost, io.MultiReader(strings.NewReader("watch"), quietBody(t)))
	if _, is := errors.AsType[http2.StreamError](err); !is {
		t.Errorf("got %v", err)
	}
}

func TestCallToAFrozenOriginTimesOut(t *testing.T) {
	p := newPool(t, newClient(t, 4), func(s *config.Site) { s.OriginTimeout, s.ConnectTimeout = 200*time.Millisecond, time.Second }, serveFrames(t, 1, sayNothing))
	if err := call(t, p, http.MethodPost, quietBody(t)); !IsTimeout(err) || errors.Is(err, ErrRequestBody) {
		t.Errorf("got %v, want the origin's timeout", err)
	}
}

func TestSilenceOfACallHasAnEnd(t *testing.T) {
	p := newPool(t, newClient(t, 4), func(s *config.Site) { s.OriginTimeout = 5 * time.Millisecond }, serveFrames(t, everyConnection, sayNothing))
	for range failuresUntilDown {
		if err := call(t, p, http.MethodPost, quietBody(t)); !errors.Is(err, ErrRequestBody) || p.servers[0].down.Load() {
			t.Errorf("a client that says nothing got %v, or has the origin taken for down", err)
		}
	}
	if err := call(t, p, http.MethodPost, nil); !IsTimeout(err) {
		t.Errorf("a call that is never answered got %v", err)
	}
}

// Others may be waiting for the same GET.
func TestOnlyAPostIsACall(t *testing.T) {
	c := newClient(t, 4)
	p := newPool(t, c, func(s *config.Site) { s.OriginTimeout = 20 * time.Millisecond }, serveFrames(t, everyConnection, sayNothing))
	if err := call(t, p, http.MethodGet, nil); !IsTimeout(err) || !c.links.open[0].checked.IsZero() || len(c.links.open) != 1 {
		t.Errorf("got %v, or it was waited for as a call", err)
	}
}
