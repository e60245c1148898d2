package h2

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// stockClient returns net/http's client and the URL of a server with handler.
func stockClient(t *testing.T, handler http.HandlerFunc) (*http.Client, string) {
	_, addr := listen(t, testConfig(handler))
	transport := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 1}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}, "http://" + addr
}

func fetch(client *http.Client, req *http.Request) (http.Response, []byte, error) {
	resp, err := client.Do(req)
	if err != nil {
		return http.Response{}, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return *resp, body, err
}

func echo(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) }

func TestHitsUploadsAndCancellationsShareAConnection(t *testing.T) {
	client, url := stockClient(t, echo)
	var wg sync.WaitGroup
	for worker := range 16 {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(worker)))
			for range 20 {
				size := random.IntN(2 << random.IntN(20))
				req, _ := http.NewRequest(http.MethodGet, url+"/hit/"+strconv.Itoa(size), nil)
				if random.IntN(2) == 0 {
					req, _ = http.NewRequest(http.MethodPost, url, bytes.NewReader(pattern[:size]))
				}
				if random.IntN(5) == 0 {
					if resp, err := client.Do(req); err == nil {
						resp.Body.Close()
					}
				} else if _, body, err := fetch(client, req); err != nil || !bytes.Equal(body, pattern[:size]) {
					t.Errorf("%s of %d bytes: got %d, %v", req.Method, size, len(body), err)
				}
			}
		})
	}
	wg.Wait()
}

func TestTrailersPassBothWays(t *testing.T) {
	client, url := stockClient(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Declared")
		echo(w, r)
		w.Header().Set("Declared", r.Trailer.Get("Sum"))
		w.Header().Set(http.TrailerPrefix+"Late", "yes")
	})
	req, _ := http.NewRequest(http.MethodPost, url, strings.NewReader("body"))
	req.Trailer = http.Header{"Sum": {"42"}}
	resp, body, err := fetch(client, req)
	if err != nil || string(body) != "body" || resp.Trailer.Get("Declared") != "42" || resp.Trailer.Get("Late") != "yes" {
		t.Errorf("got %q, trailers %v, error %v", body, resp.Trailer, err)
	}
}

func TestInterimResponsesPrecedeTheFinalOne(t *testing.T) {
	hinted := make(chan string, 1)
	seen := make(chan struct{})
	client, url := stockClient(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>")
		w.WriteHeader(http.StatusEarlyHints)
		<-seen
		w.WriteHeader(http.StatusTeapot)
	})
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(code int, h textproto.MIMEHeader) error {
		hinted <- fmt.Sprint(code, h.Get("Link"))
		close(seen)
		return nil
	}})
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if resp, _, err := fetch(client, req); err != nil || resp.StatusCode != http.StatusTeapot || <-hinted != "103</a.css>" {
		t.Errorf("status %d, error %v", resp.StatusCode, err)
	}
}

func TestContinueIsSentWhenTheBodyIsRead(t *testing.T) {
	c := connect(t, testConfig(echo))
	c.post(1, "expect", "100-continue")
	c.wantStatus(1, "100")
	c.must(c.WriteData(1, true, []byte("late")))
	c.wantStatus(1, "200")
	if f := await[*http2.DataFrame](c); string(f.Data()) != "late" || !f.StreamEnded() {
		t.Errorf("got %q", f.Data())
	}
}

func TestIncompleteResponsesAreErrors(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{
		"short of its length": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "10")
			_, _ = io.WriteString(w, "four")
		},
		"aborted": func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "four")
			panic(http.ErrAbortHandler)
		},
		"panicked": func(http.ResponseWriter, *http.Request) { panic("bug") },
	} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, testConfig(handler))
			c.get(1, "/")
			c.wantReset(1, http2.ErrCodeInternal)
			c.get(3, "/hit/1")
			c.wantStatus(3, "200")
		})
	}
}

func TestPanicInTheHookFallsBackToTheHandler(t *testing.T) {
	cfg := testConfig(http.NotFound)
	cfg.Hit = func(*fastpath.Request, *fastpath.Response) bool { panic("bug") }
	c := connect(t, cfg)
	c.get(1, "/")
	c.wantStatus(1, "404")
}

func TestBodiesThatMayNotBeSent(t *testing.T) {
	errs := make(chan error, 1)
	c := connect(t, testConfig(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "2")
		status, _ := strconv.Atoi(r.URL.Path[1:])
		w.WriteHeader(status)
		_, err := io.WriteString(w, "four")
		errs <- err
	}))
	c.headers(1, true, line("HEAD", "/200")...)
	if f := c.wantStatus(1, "200"); !f.StreamEnded() || <-errs != nil {
		t.Error("HEAD did not end with its headers")
	}
	c.get(3, "/304")
	if f := c.wantStatus(3, "304"); !f.StreamEnded() || !errors.Is(<-errs, http.ErrBodyNotAllowed) {
		t.Error("304 took a body")
	}
	c.get(5, "/200")
	c.must(c.send())
	if err := <-errs; !errors.Is(err, http.ErrContentLength) {
		t.Errorf("writing beyond the length: %v", err)
	}
}

func TestResponseFieldsAreMadeSafeAndMayBeLarge(t *testing.T) {
	large := strings.Repeat("x", 3*maxFrameSize)
	c := connect(t, testConfig(func(w http.ResponseWriter, _ *http.Request) {
		for name, value := range map[string]string{"Large": large, "Connection": "close", "Split": "a\r\nb: c", "Bad Name": "x"} {
			w.Header()[name] = []string{value}
		}
		w.Header()["Date"] = nil
	}))
	c.get(1, "/")
	if fields := c.wantStatus(1, "200").RegularFields(); len(fields) != 1 || fields[0].Name != "large" || fields[0].Value != large {
		t.Errorf("got %.200v", fields)
	}
}

func TestHookAndHandlerSeeTheSameFields(t *testing.T) {
	views := make(chan []string, 2)
	cfg := testConfig(func(_ http.ResponseWriter, r *http.Request) {
		views <- []string{r.Host, r.RequestURI, r.Header.Get("Cookie"), strings.Join(r.Header["Accept"], ", ")}
	})
	cfg.Hit = func(r *fastpath.Request, _ *fastpath.Response) bool {
		cookie, _ := r.Field("Cookie")
		accept, _ := r.Field("Accept")
		views <- []string{r.Authority, r.Path, cookie, accept}
		return false
	}
	c := connect(t, cfg)
	c.headers(1, true, ":method", "GET", ":scheme", "https", ":path", "/a?b", "host", "b.test",
		"cookie", "a=1", "accept", " x ", "cookie", "b=2", "accept", "y")
	c.wantStatus(1, "200")
	for range 2 {
		if got, want := <-views, []string{"b.test", "/a?b", "a=1; b=2", "x, y"}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestEarlyResponseStopsTheUpload(t *testing.T) {
	c := connect(t, testConfig(http.NotFound))
	c.post(1)
	c.wantStatus(1, "404")
	c.wantReset(1, http2.ErrCodeNo)
	// What was on its way is ignored, and its window is given back.
	c.must(c.WriteData(1, false, pattern[:maxFrameSize]))
	c.headers(1, true, "late", "trailer")
	if f := await[*http2.WindowUpdateFrame](c); f.StreamID != 0 || f.Increment != maxFrameSize {
		t.Errorf("got %+v", f)
	}
	c.barrier()
}

func TestResetAndHangUpReachTheHandler(t *testing.T) {
	ended := make(chan error)
	c := connect(t, testConfig(func(w http.ResponseWriter, r *http.Request) {
		_, err := w.Write(pattern)
		<-r.Context().Done()
		ended <- err
	}))
	c.get(1, "/")
	c.get(3, "/")
	c.must(c.WriteRSTStream(1, http2.ErrCodeCancel))
	c.barrier()
	if <-ended == nil {
		t.Error("a write to a reset stream succeeded")
	}
	c.conn.Close()
	if <-ended == nil {
		t.Error("a write to a closed connection succeeded")
	}
}
