package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// countingOrigin answers with its name and its count of requests. Under
// /slow it stops halfway, until release is closed.
type countingOrigin struct {
	*httptest.Server
	release chan struct{}
}

func startCountingOrigin(t *testing.T, name string) countingOrigin {
	var requests atomic.Int64
	o := countingOrigin{release: make(chan struct{})}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Content-Type", "image/png")
		w.Header().Set("Surrogate-Key", "pictures")
		if !strings.HasPrefix(r.URL.Path, "/slow") {
			fmt.Fprint(w, name, " ", requests.Add(1))
			return
		}
		fmt.Fprint(w, "begun, ")
		_ = http.NewResponseController(w).Flush()
		select {
		case <-o.release:
			fmt.Fprint(w, "ended")
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(o.Close)
	return o
}

// beginSlow returns once a download is under way, with a check of its end.
func beginSlow(t *testing.T, via http.RoundTripper, url string) (finish func()) {
	t.Helper()
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	resp, err := via.RoundTrip(req) //nolint:bodyclose // finish closes it
	if err != nil {
		t.Fatal(err)
	}
	return func() {
		t.Helper()
		defer resp.Body.Close()
		if body, err := io.ReadAll(resp.Body); string(body) != "begun, ended" || err != nil {
			t.Errorf("%s over %s: %q, %v", url, resp.Proto, body, err)
		}
	}
}

func TestRolesAsSeparateProcesses(t *testing.T) {
	t.Parallel()
	const secret, token = "a-cluster-secret-of-some-length", "an-admin-token"
	dir := t.TempDir()
	saveFile(t, dir, "secret", secret+"\n")
	tokenFile := saveFile(t, dir, "token", token+"\r\n")
	file := saveFile(t, dir, "covey.yaml", "secret_file: secret\nadmin_token_file: token\nlog_level: debug\norigin: "+startCountingOrigin(t, "copy").URL)
	coordinator := startNode(t, "coordinator", "--config", file, "--data-dir", dir)
	a := startNode(t, "edge", "--config", file, "--id", "a", "--join", coordinator.Gossip)
	b := startNode(t, "edge", "--config", file, "--id", "b", "--join", a.Gossip)
	through := func(n *node, args ...string) ended {
		return runHere(t, append(args, "--admin", n.Admin, "--admin-token-file", tokenFile)...)
	}
	poll(t, "both edges are ready", func() bool {
		var status admin.Status
		_ = json.Unmarshal([]byte(through(b, "status", "--json").stdout), &status)
		return len(status.Edges) == 2 && status.Edges[0].State == "ready" && status.Edges[1].State == "ready"
	})
	expectEverywhere := func(want string) {
		t.Helper()
		for _, n := range []*node{a, b} {
			if got := fetch(t, http.DefaultTransport, "http://"+n.Listen+"/logo.png", "Host", "a.test"); got.body != want {
				t.Fatalf("got %+v, want %q", got, want)
			}
		}
	}

	expectEverywhere("copy 1")
	for _, n := range []*node{coordinator, a, b} {
		poll(t, "the object is reported", func() bool {
			return strings.Contains(through(n, "explain", "http://a.test/logo.png").stdout, "fresh for")
		})
	}
	runHere(t, "purge", "--all", "--admin", a.Admin).expect(t, exitFailure, "admin token")
	expectEverywhere("copy 1")
	for i, target := range []string{"--url=http://a.test/logo.png", "--prefix=a.test/lo", "--tag=pictures", "--site=a.test", "--all"} {
		through([]*node{coordinator, a, b}[i%3], "purge", target).expect(t, 0, "Acknowledged  a, b")
		expectEverywhere(fmt.Sprint("copy ", i+2))
	}

	for _, n := range []*node{coordinator, a, b} {
		n.signal(syscall.SIGTERM)
		if code := n.wait(); code != 0 {
			t.Errorf("exit %d after SIGTERM", code)
		}
		if log := n.log.String(); strings.Contains(log, secret) || strings.Contains(log, token) {
			t.Error("a secret reached the log")
		}
		if n == coordinator {
			through(a, "purge", "--all").expect(t, exitFailure, "coordinator")
			through(a, "status").expect(t, exitFailure, "none reachable")
			expectEverywhere("copy 6")
		}
	}
}

func TestInterruptDrainsRequestsUnderWay(t *testing.T) {
	t.Parallel()
	origin := startCountingOrigin(t, "")
	n := startNode(t, "serve", "--origin", origin.URL, "--drain-timeout", "1m")
	ready := func() bool {
		return fetch(t, http.DefaultTransport, "http://"+n.Admin+"/readyz").status == http.StatusOK
	}
	poll(t, "it is ready", ready)
	finish := beginSlow(t, http.DefaultTransport, "http://"+n.Listen+"/slow")
	n.signal(os.Interrupt)
	poll(t, "readiness is off", func() bool { return !ready() })
	close(origin.release)
	finish()
	if code := n.wait(); code != 0 {
		t.Errorf("exit %d", code)
	}
}

func TestImporterReadsTheAccessLogBack(t *testing.T) {
	t.Parallel()
	log := filepath.Join(t.TempDir(), "access.log")
	n := startNode(t, "serve", "--origin", startCountingOrigin(t, "").URL, "--access-log", log)
	base := "http://" + n.Listen
	fetch(t, http.DefaultTransport, base+"/home", "Host", "www.a.test", "Sec-Fetch-Dest", "document")
	fetch(t, http.DefaultTransport, base+`/logo.png?q="`, "Host", "static.a.test", "Referer", "http://www.a.test/home")
	n.signal(syscall.SIGTERM)
	n.wait()

	imported := runHere(t, "pages", "import", log)
	imported.expect(t, 0)
	set, err := pageset.Read(strings.NewReader(imported.stdout), "imported")
	if err != nil || len(set.Pages) != 1 || len(set.Objects) != 2 || set.Pages[0].Name != "www.a.test/home" || set.Objects[1].Name != `static.a.test/logo.png?q="` {
		t.Errorf("%v in %s", err, imported.stdout)
	}
}

func TestBadStartGetsOneLine(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	dir, taken := t.TempDir(), listener.Addr().String()
	const free = " --listen=127.0.0.1:0 --admin=127.0.0.1:0 --origin=127.0.0.1:1 "
	for _, c := range []struct {
		args string
		code int
		want string
	}{
		{"serve", exitUsage, "give --origin"},
		{"serve" + free + "--placement=coocur", exitUsage, "url-hash"},
		{"serve" + free + "--memory=lots", exitUsage, "--memory"},
		{"serve" + free + "--admin=:0", exitUsage, "admin token"},
		{"edge" + free + "--gossip=0.0.0.0:0", exitUsage, "secret"},
		{"serve" + free + "--config=" + saveFile(t, dir, "bad.yaml", "\nmemroy: 1g"), exitFailure, "bad.yaml:2: "},
		{"serve" + free + "--pages=" + saveFile(t, dir, "bad.jsonl", `{"page":1}`), exitFailure, "bad.jsonl"},
		{"serve" + free + "--listen=" + taken, exitFailure, "in use"},
		{"serve" + free + "--admin=" + taken, exitFailure, "in use"},
		{"serve" + free + "--access-log=" + dir, exitFailure, "access_log"},
		{"coordinator --admin=127.0.0.1:0 --gossip=" + taken, exitFailure, "in use"},
		{"purge", exitUsage, "nothing to purge"},
		{"check", exitUsage, "covey check FILE"},
	} {
		got := runProcess(t, strings.Fields(c.args)...)
		if got.code != c.code || strings.Count(got.stderr, "\n") != 1 || !strings.Contains(got.stderr, c.want) || got.stdout != "" {
			t.Errorf("covey %s: exit %d, %q; want %d and one line with %q", c.args, got.code, got.stderr, c.code, c.want)
		}
	}
}

func TestExplainSaysWhyAnObjectIsNotCached(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if name, value, ok := strings.Cut(r.URL.RawQuery, "="); ok {
			w.Header().Set(name, value)
		}
	}))
	defer origin.Close()
	file := saveFile(t, t.TempDir(), "covey.yaml", "sites: {hosts: a.test, origins: "+origin.URL+", rules: {path: /admin/*, bypass: true}}")
	n := startNode(t, "serve", "--config", file)
	for target, want := range map[string]string{
		"/?Cache-Control=private": "had Cache-Control: private",
		"/?Set-Cookie=a=b":        "set a cookie",
		"/plain":                  "had no lifetime",
		"/admin/users":            "bypass the cache",
	} {
		fetch(t, http.DefaultTransport, "http://"+n.Listen+target, "Host", "a.test")
		poll(t, "explain says that it "+want, func() bool {
			return strings.Contains(runHere(t, "explain", "--admin", n.Admin, "http://a.test"+target).stdout, want)
		})
	}
	runHere(t, "explain", "--admin", n.Admin, "a.test/never").expect(t, 0, "not been requested")
	runHere(t, "explain", "--admin", n.Admin, "b.test/").expect(t, 0, "no site is configured")
	runHere(t, "explain", "--admin", n.Admin, "/no-host").expect(t, exitUsage, "with its host")
}
