package origin

import (
	"encoding/pem"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

func newClient(t *testing.T, idle int) *Client {
	c := NewClient(Options{IdleConnections: idle, Log: slog.New(slog.DiscardHandler)})
	t.Cleanup(c.Close)
	return c
}

type testOrigin struct {
	config.Origin
	requests atomic.Int64
}

func serve(t *testing.T, handler http.HandlerFunc) *testOrigin {
	o := new(testOrigin)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		handler(w, r)
	}))
	t.Cleanup(server.Close)
	o.Origin = config.Origin{Scheme: "http", Host: server.Listener.Addr().String()}
	return o
}

func say(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = io.WriteString(w, text+string(body))
	}
}

// die takes the body first: a request of which nothing has been read may rightly be sent again.
func die(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	panic(http.ErrAbortHandler)
}

// unreachable is an origin whose handshake fails, on a port that no other test can take over.
func unreachable(t *testing.T) config.Origin {
	return config.Origin{Scheme: "https", Host: serve(t, die).Host}
}

func newPool(t *testing.T, c *Client, change func(*config.Site), origins ...config.Origin) *Pool {
	t.Helper()
	cfg := config.Default()
	site := cfg.AddSite([]string{"site.test"}, origins...)
	if change != nil {
		change(site)
	}
	p, err := c.NewPool(site)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func ask(t *testing.T, p *Pool, method string, body io.Reader) (string, error) {
	req, _ := http.NewRequestWithContext(t.Context(), method, "/", body)
	resp, err := p.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return string(text), err
}

func expect(t *testing.T, p *Pool, want string) {
	t.Helper()
	if got, err := ask(t, p, http.MethodGet, nil); got != want || err != nil {
		t.Errorf("got %q and %v, want %q", got, err, want)
	}
}

func TestOnlyIdempotentRequestsAreSentTwice(t *testing.T) {
	for _, c := range []struct {
		method, body string
		retried      bool
	}{{"GET", "", true}, {"DELETE", "", true}, {"POST", "", false}, {"PATCH", "x", false}, {"PUT", "spent", false}} {
		second := serve(t, say("second"))
		p := newPool(t, newClient(t, 0), nil, serve(t, die).Origin, second.Origin)
		_, err := ask(t, p, c.method, strings.NewReader(c.body))
		if retried := second.requests.Load() > 0; retried != c.retried || (err == nil) != c.retried {
			t.Errorf("%s: retried %t with %v, want %t", c.method, retried, err, c.retried)
		}
	}
}

func TestFailedRetryDoesNotHideThatARequestMayHaveArrived(t *testing.T) {
	p := newPool(t, newClient(t, 4), nil, serve(t, die).Origin, unreachable(t))
	if _, err := ask(t, p, http.MethodDelete, nil); err == nil || NeverSent(err) {
		t.Errorf("got %v, want an error that leaves the write's fate open", err)
	}
}

func TestRequestThatNeverLeftFailsOverWithItsBody(t *testing.T) {
	p := newPool(t, newClient(t, 4), nil, unreachable(t), serve(t, say("got ")).Origin)
	if got, err := ask(t, p, http.MethodPost, strings.NewReader("body")); got != "got body" {
		t.Errorf("got %q and %v", got, err)
	}
	if p.order(new(http.Request), false)[0] != p.servers[1] {
		t.Error("the unreachable origin is still tried first")
	}
}

func TestFailingOriginIsAvoidedAndTriedAgainLater(t *testing.T) {
	var healthy atomic.Bool
	first := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if !healthy.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		say("first")(w, r)
	})
	p := newPool(t, newClient(t, 4), func(s *config.Site) { s.HealthInterval = time.Hour }, first.Origin, serve(t, say("second")).Origin)
	for range 2 * failuresUntilDown {
		expect(t, p, "second")
	}
	if n := first.requests.Load(); n != failuresUntilDown {
		t.Errorf("the failing origin got %d requests", n)
	}
	healthy.Store(true)
	p.servers[0].nextTry = time.Time{}
	expect(t, p, "first")
	expect(t, p, "first")
}

func TestProbesDecideHealth(t *testing.T) {
	statuses := make(chan int)
	first := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/health" {
			select {
			case status := <-statuses:
				w.WriteHeader(status)
			case <-r.Context().Done():
			}
		}
		say("first")(w, r)
	})
	c := newClient(t, 4)
	p := newPool(t, c, func(s *config.Site) {
		s.HealthPath, s.HealthInterval, s.ConnectTimeout = "/health", time.Millisecond, time.Minute
	}, first.Origin, serve(t, say("second")).Origin)
	c.Watch(t.Context(), []*Pool{p})
	for _, step := range []struct {
		status int
		want   string
	}{{500, "second"}, {200, "first"}} {
		statuses <- step.status
		statuses <- step.status // The second probe begins once the first is recorded.
		expect(t, p, step.want)
	}
}

func TestOriginThatStallsWithinABodyTimesOut(t *testing.T) {
	o := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	p := newPool(t, newClient(t, 4), func(s *config.Site) { s.OriginTimeout = 50 * time.Millisecond }, o.Origin)
	if _, err := ask(t, p, http.MethodGet, nil); !IsTimeout(err) || o.requests.Load() > 1 {
		t.Errorf("got %v after %d requests, want a timeout and no retry", err, o.requests.Load())
	}
}

func TestHTTPSOriginIsVerified(t *testing.T) {
	server := httptest.NewUnstartedServer(say("secure"))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	o := config.Origin{Scheme: "https", Host: server.Listener.Addr().(*net.TCPAddr).String()}
	roots := filepath.Join(t.TempDir(), "roots.pem")
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	if err := os.WriteFile(roots, []byte("\uFEFF"+strings.ReplaceAll(string(certificate), "\n", "\r\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	c := newClient(t, 4)
	expect(t, newPool(t, c, func(s *config.Site) { s.OriginCA = roots }, o), "secure")

	// The connection that is now idle must not serve sites that would not have accepted it.
	for name, change := range map[string]func(*config.Site){
		"unknown root": nil,
		"wrong name":   func(s *config.Site) { s.OriginCA, s.OriginHost = roots, "other.test" },
	} {
		if _, err := ask(t, newPool(t, c, change, o), http.MethodGet, nil); !NeverSent(err) {
			t.Errorf("%s: got %v, want a failed handshake", name, err)
		}
	}
}

func TestIdleConnectionsAreOneLRUAcrossOrigins(t *testing.T) {
	c := newClient(t, 2)
	pools := map[rune]*Pool{}
	for _, name := range "abc" {
		pools[name] = newPool(t, c, nil, serve(t, say("ok")).Origin)
	}
	// c displaces b, which a's second request has left the least recently used.
	for _, name := range "abacab" {
		expect(t, pools[name], "ok")
	}
	if dialed, reused := c.connections(); dialed != 4 || reused != 2 {
		t.Errorf("%d connections were opened and %d reused, want 4 and 2", dialed, reused)
	}
}

func TestWhatHasArrivedOfABodyIsReadWithoutWaitingForTheRest(t *testing.T) {
	first, rest := strings.Repeat("a", 3*readBuffer), strings.Repeat("b", 5*readBuffer)
	sendRest := make(chan struct{})
	o := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(first+rest)))
		_, _ = io.WriteString(w, first)
		_ = http.NewResponseController(w).Flush()
		<-sendRest
		_, _ = io.WriteString(w, rest)
	})
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
	resp, err := newPool(t, newClient(t, 4), nil, o.Origin).RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	room := make([]byte, len(first+rest))
	n := resp.Body.(*exchange).ReadArrived(room)
	close(sendRest)
	later, err := io.ReadAll(resp.Body)
	if n > len(first) || err != nil || string(room[:n])+string(later) != first+rest {
		t.Errorf("read %d bytes at once and %d later, with %v", n, len(later), err)
	}
}
