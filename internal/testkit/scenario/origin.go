package scenario

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
)

// Origin is a server that follows a script, path by path, and records what it is asked. A path without a script
// gets a 404 that may not be stored.
type Origin struct {
	t      testing.TB
	server *httptest.Server

	mu       sync.Mutex
	scripts  map[string][]http.HandlerFunc
	requests map[string][]Request
	hosts    map[string]*Origin
}

// Request is what the origin saw of a request.
type Request struct {
	Method, Host, Target string
	Header               http.Header
}

// NewOrigin starts an origin that ends with the test. Start makes one; this is for tests that need more.
func NewOrigin(t testing.TB) *Origin {
	o := newScript(t)
	o.server = httptest.NewServer(o)
	t.Cleanup(o.Close)
	return o
}

func newScript(t testing.TB) *Origin {
	return &Origin{t: t, scripts: map[string][]http.HandlerFunc{}, requests: map[string][]Request{}, hosts: map[string]*Origin{}}
}

// forHost returns a script of its own for the requests to one host.
func (o *Origin) forHost(t testing.TB, host string) *Origin {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.hosts[host] = newScript(t)
	o.hosts[host].server = o.server
	return o.hosts[host]
}

// Address is where the origin listens.
func (o *Origin) Address() config.Origin {
	return config.Origin{Scheme: "http", Host: o.server.Listener.Addr().String()}
}

// Close stops the origin, and cuts its connections.
func (o *Origin) Close() { _ = o.server.Config.Close() }

// Handle scripts a path: successive requests get successive handlers, and the last one repeats. It replaces any
// earlier script. The path "*" stands for all that have none.
func (o *Origin) Handle(path string, handlers ...http.HandlerFunc) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.scripts[path] = handlers
}

// Reply scripts a path to answer 200 with a body and fields written as "Name: value".
func (o *Origin) Reply(path, body string, fields ...string) {
	o.Handle(path, Respond(http.StatusOK, body, fields...))
}

// Requests returns the requests for a path so far.
func (o *Origin) Requests(path string) []Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.requests[path])
}

// Count returns how often a path has been asked for.
func (o *Origin) Count(path string) int { return len(o.Requests(path)) }

// ExpectCount checks how often a path has been asked for.
func (o *Origin) ExpectCount(path string, want int) {
	o.t.Helper()
	if got := o.Count(path); got != want {
		o.t.Errorf("the origin was asked for %s %d times, want %d", path, got, want)
	}
}

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) { o.next(r)(w, r) }

func (o *Origin) next(r *http.Request) http.HandlerFunc {
	o.mu.Lock()
	defer o.mu.Unlock()
	if own := o.hosts[r.Host]; own != nil {
		return own.ServeHTTP
	}
	path := r.URL.Path
	o.requests[path] = append(o.requests[path], Request{r.Method, r.Host, r.RequestURI, r.Header.Clone()})
	if len(o.scripts[path]) == 0 {
		path = "*"
	}
	script := o.scripts[path]
	if len(script) == 0 {
		return Respond(http.StatusNotFound, "not scripted", "Cache-Control: no-store")
	}
	if len(script) > 1 {
		o.scripts[path] = script[1:]
	}
	return script[0]
}

// Respond returns a handler that sends one whole response. Its Content-Type is binary unless a field says otherwise.
func Respond(status int, body string, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		begin(w, status, fields)
		_, _ = io.WriteString(w, body)
	}
}

// Begin sends a 200's header and the first part of its body at once. The body is chunked unless a field gives
// its length.
func Begin(w http.ResponseWriter, part string, fields ...string) {
	begin(w, http.StatusOK, fields)
	Send(w, part)
}

func begin(w http.ResponseWriter, status int, fields []string) {
	addFields(w.Header(), fields)
	if w.Header().Get("Content-Type") == "" {
		w.Header().Set("Content-Type", "application/octet-stream")
	}
	w.WriteHeader(status)
}

// Send sends part of a body at once.
func Send(w http.ResponseWriter, part string) {
	_, _ = io.WriteString(w, part)
	_ = http.NewResponseController(w).Flush()
}

// After returns a handler that waits at a barrier first.
func After(b *Barrier, then http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		b.Wait()
		then(w, r)
	}
}

// Die is a handler that drops the connection, wherever the response has got to.
func Die(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
