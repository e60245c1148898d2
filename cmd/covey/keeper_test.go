package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/quic-go/quic-go/http3"
)

// slowSite has a feed that goes on when it is told to, a film, and a document that can be replaced.
type slowSite struct {
	addr     string
	node     *node
	goOn     func()
	document atomic.Value
	writing  chan struct{}
}

// film is more than sockets hold. It is made on demand, since every process of these tests runs this file.
var film = sync.OnceValue(func() string { return strings.Repeat("0123456789abcdef", 1<<20) })

func startSlowSite(t *testing.T) *slowSite {
	told := make(chan struct{})
	s := &slowSite{goOn: sync.OnceFunc(func() { close(told) }), writing: make(chan struct{})}
	s.document.Store("old")
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		switch {
		case r.Method == http.MethodPut:
			close(s.writing)
			body, _ := io.ReadAll(r.Body)
			s.document.Store(string(body))
		case r.URL.Path == "/film":
			w.Header().Set("Etag", `"1"`)
			w.Header().Set("Content-Type", "video/mp4")
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(film()))
		case r.URL.Path == "/feed":
			w.Header().Set("Content-Type", "text/event-stream")
			_ = http.NewResponseController(w).Flush()
			<-told
			_, _ = io.WriteString(w, film())
		default:
			_, _ = io.WriteString(w, s.document.Load().(string))
		}
	}))
	t.Cleanup(origin.Close)
	t.Cleanup(s.goOn)
	var sockets []*os.File
	s.addr, sockets = heldPort(t)
	s.node = activate(t, sockets, "serve", "--origin", origin.URL, "--tls-listen", s.addr, "--data-dir", t.TempDir(), "--memory", "16MiB", "--drain-timeout", "5m")
	return s
}

func (s *slowSite) restart() {
	s.node.signal(syscall.SIGUSR2)
	s.node.logLine = s.node.await("started")
}

func newClients(t *testing.T) map[string]http.RoundTripper {
	h3 := &http3.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	t.Cleanup(func() { h3.Close() })
	clients := map[string]http.RoundTripper{
		"h1": &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}},
		"h2": &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true},
	}
	if runtime.GOOS == "linux" {
		clients["h3"] = h3
	}
	return clients
}

// begin returns a response whose body has not been read.
func (s *slowSite) begin(t *testing.T, via http.RoundTripper, path string) io.Reader {
	t.Helper()
	resp, err := (&http.Client{Transport: via}).Get("https://" + s.addr + path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { resp.Body.Close() })
	return resp.Body
}

func TestSuccessorServesWhileDownloadsFinish(t *testing.T) {
	t.Parallel()
	s := startSlowSite(t)
	downloads := map[string]io.Reader{}
	for _, path := range []string{"/feed", "/film", "/film"} {
		for protocol, via := range newClients(t) {
			downloads[fmt.Sprint(path, " over ", protocol, len(downloads))] = s.begin(t, via, path)
		}
		s.restart()
		for protocol, via := range newClients(t) {
			if got := fetch(t, via, "https://"+s.addr); got.body != "old" {
				t.Errorf("a new client over %s got %+v", protocol, got)
			}
		}
	}
	s.node.signal(syscall.SIGHUP)
	s.node.await("reloaded")
	s.node.signal(syscall.SIGTERM)
	s.goOn()
	for name, download := range downloads {
		if body, err := io.ReadAll(download); string(body) != film() {
			t.Errorf("%s ended after %d bytes: %v", name, len(body), err)
		}
	}
	if code := s.node.wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

// beginWrite returns once the origin has the start of a PUT, which finish ends.
func (s *slowSite) beginWrite(t *testing.T) (finish func()) {
	body, upload := io.Pipe()
	written := make(chan error, 1)
	go func() {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodPut, "https://"+s.addr+"/document", body)
		resp, err := newClients(t)["h2"].RoundTrip(req)
		if err == nil {
			resp.Body.Close()
		}
		written <- err
	}()
	_, _ = io.WriteString(upload, "new")
	<-s.writing
	return func() {
		upload.Close()
		if err := <-written; err != nil {
			t.Fatal(err)
		}
	}
}

func TestWriteThatOutlastsRestartsStillInvalidates(t *testing.T) {
	t.Parallel()
	s := startSlowSite(t)
	finish := s.beginWrite(t)
	s.restart()
	s.restart()
	reader := newClients(t)["h1"]
	before := fetch(t, reader, "https://"+s.addr+"/document").body
	finish()
	if after := fetch(t, reader, "https://"+s.addr+"/document").body; before != "old" || after != "new" {
		t.Errorf("the document was %q during the write, and %q after it", before, after)
	}
}

func TestSuccessorThatIsStoppedWaitsForEarlierWrites(t *testing.T) {
	t.Parallel()
	s := startSlowSite(t)
	finish := s.beginWrite(t)
	s.restart()
	s.node.signal(syscall.SIGTERM)
	s.node.await("draining")
	time.Sleep(500 * time.Millisecond) // in which it would have ended; that it has not is announced in no way
	finish()
	if code := s.node.wait(); code != 0 || strings.Contains(s.node.log.String(), "did not hear of a write") {
		t.Errorf("the write was not passed on, or the exit code is %d", code)
	}
}

func TestSignalsDuringARestartDoNotEndTheSuccessor(t *testing.T) {
	t.Parallel()
	s := startSlowSite(t)
	s.begin(t, newClients(t)["h1"], "/feed")
	s.node.signal(syscall.SIGUSR2)
	s.node.await("restarting")
	s.node.signal(syscall.SIGUSR2)
	s.node.signal(syscall.SIGHUP)
	s.node.await("started")
	if got := fetch(t, newClients(t)["h1"], "https://"+s.addr); got.body != "old" {
		t.Errorf("got %+v", got)
	}
	s.goOn()
}

func TestSuccessorEndsWithTheFirstProcess(t *testing.T) {
	t.Parallel()
	s := startSlowSite(t)
	s.begin(t, newClients(t)["h1"], "/feed")
	s.restart()
	s.node.signal(syscall.SIGKILL)
	s.node.wait() // The log ends only once no process has it open.
}
