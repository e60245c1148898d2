package peer

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// holder starts Go's own server, which is a second opinion on the client's HTTP/2.
func holder(t *testing.T, maxStreams int, handler http.HandlerFunc) string {
	s := httptest.NewUnstartedServer(handler)
	s.Config.Protocols, s.Config.HTTP2 = new(http.Protocols), &http.HTTP2Config{MaxConcurrentStreams: maxStreams}
	s.Config.Protocols.SetUnencryptedHTTP2(true)
	s.Start()
	t.Cleanup(s.Close)
	return s.Listener.Addr().String()
}

func newClient(t *testing.T, timeout time.Duration) *Client {
	c := NewClient(nil, timeout)
	t.Cleanup(c.Close)
	return c
}

func get(t *testing.T, c *Client, addr, path string, header http.Header) (*http.Response, []byte, error) {
	req := &http.Request{Method: http.MethodGet, Host: "site.test", URL: &url.URL{Opaque: path}, Header: header}
	resp, err := c.Forward(t.Context(), addr, req, Hop{Scheme: "https", Client: "192.0.2.1"}, func(int, http.Header) {})
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return resp, body, err
}

func TestLargeHeadersBodiesAndTrailersArriveWhole(t *testing.T) {
	large, cookie := bytes.Repeat([]byte("0123456789"), streamWindow), strings.Repeat("\xfe", 3*maxFrameSize)
	addr := holder(t, 0, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Sum")
		w.Header().Set("Echo", r.Header.Get("Cookie"))
		_, _ = w.Write(large)
		w.Header().Set("Sum", "1")
	})
	c := newClient(t, time.Minute)
	_, _, _ = get(t, c, addr, "/settings", nil)                              //nolint:bodyclose // get has
	resp, body, err := get(t, c, addr, "/", http.Header{"Cookie": {cookie}}) //nolint:bodyclose // get has
	if err != nil || !bytes.Equal(body, large) || resp.Header.Get("Echo") != cookie || resp.Trailer.Get("Sum") != "1" {
		t.Errorf("%d of %d bytes came, with %v", len(body), len(large), err)
	}
}

func TestRequestsBeyondALinksLimitGetAnother(t *testing.T) {
	const requests = 7
	var arrived, done sync.WaitGroup
	arrived.Add(requests)
	addr := holder(t, 4, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/together" {
			arrived.Done()
			arrived.Wait()
		}
	})
	c := newClient(t, time.Minute)
	ask := func(path string) {
		if _, _, err := get(t, c, addr, path, nil); err != nil { //nolint:bodyclose // get has
			t.Error(err)
		}
	}
	ask("/settings")
	for range requests {
		done.Go(func() { ask("/together") })
	}
	done.Wait()
}

func TestOnlyADeadOrSilentPeerIsBlamed(t *testing.T) {
	addr := holder(t, 0, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/short":
			w.Header().Set("Content-Length", "9")
			_, _ = io.WriteString(w, "part")
		case "/reset":
			panic(http.ErrAbortHandler)
		default:
			<-r.Context().Done()
		}
	})
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	check := func(timeout time.Duration, addr, path string, blamed bool) {
		if _, _, err := get(t, newClient(t, timeout), addr, path, nil); err == nil || errors.Is(err, ErrBroken) != blamed { //nolint:bodyclose // get has
			t.Errorf("%s ended with %v", path, err)
		}
	}
	check(time.Minute, addr, "/short", false)
	check(time.Minute, addr, "/reset", false)
	check(2*time.Second, addr, "/slow", false)
	check(20*time.Millisecond, silent.Addr().String(), "/silent", true)
	silent.Close()
	check(time.Minute, silent.Addr().String(), "/dead", true)
}

func FuzzReceiver(f *testing.F) {
	var frames, block bytes.Buffer
	_ = hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: ":status", Value: "200"})
	_ = hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: "content-length", Value: "4"})
	framer := http2.NewFramer(&frames, nil)
	_ = framer.WriteSettings(http2.Setting{ID: http2.SettingHeaderTableSize})
	_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndHeaders: true})
	_ = framer.WriteData(1, true, []byte("body"))
	f.Add(frames.Bytes())
	f.Fuzz(func(t *testing.T, input []byte) {
		l := &link{streams: map[uint32]*Body{}, due: make(chan struct{}, 1), encoder: hpack.NewEncoder(io.Discard), framer: http2.NewFramer(io.Discard, nil)}
		b := &Body{ctx: t.Context(), link: l, id: 1, news: make(chan struct{}, 1)}
		l.streams[1] = b
		l.finish(b, errors.Join(ErrBroken, newReceiver(l, bytes.NewReader(input)).run()))
		body, err := io.ReadAll(b)
		if err == nil && (b.response == nil || b.response.ContentLength >= 0 && b.response.ContentLength != int64(len(body))) {
			t.Errorf("%d bytes passed for the whole of %+v", len(body), b.response)
		}
	})
}
