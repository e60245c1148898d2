package origin

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

func balanced(how string) func(*config.Site) { return func(s *config.Site) { s.Balance = how } }

func open(t *testing.T, p *Pool, method, target string, header http.Header) *http.Response {
	t.Helper()
	req, _ := http.NewRequestWithContext(t.Context(), method, "http://site.test"+target, nil)
	maps.Copy(req.Header, header)
	resp, err := p.RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { resp.Body.Close() })
	return resp
}

func bodyOf(t *testing.T, p *Pool, target string) string {
	t.Helper()
	text, _ := io.ReadAll(open(t, p, http.MethodGet, target, nil).Body) //nolint:bodyclose // open does
	return string(text)
}

func TestLeastRequestsCountsUntilTheBodyIsRead(t *testing.T) {
	p := newPool(t, newClient(t, 8), balanced(config.BalanceLeastRequests), serve(t, say("a")).Origin, serve(t, say("b")).Origin)
	for _, want := range "abab" {
		expect(t, p, string(want))
	}
	unread := open(t, p, http.MethodGet, "/", nil)
	for _, want := range "bbb" {
		expect(t, p, string(want))
	}
	unread.Body.Close()
	expect(t, p, "a")
}

func TestHashMovesOnlyAFailedOriginsURLs(t *testing.T) {
	a, b, c := serve(t, say("a")).Origin, serve(t, say("b")).Origin, unreachable(t)
	one := newPool(t, newClient(t, 8), balanced(config.BalanceHash), a, b)
	other := newPool(t, newClient(t, 8), balanced(config.BalanceHash), c, b, a)
	seen := map[string]int{}
	for i := range 60 {
		target := fmt.Sprint("/", i)
		at := bodyOf(t, one, target)
		if seen[at]++; bodyOf(t, other, target) != at {
			t.Errorf("%s goes to different origins", target)
		}
	}
	if len(seen) != 2 {
		t.Errorf("the URLs went to %v", seen)
	}
}

func TestANameWithSeveralAddressesIsSeveralOrigins(t *testing.T) {
	first := serve(t, say("a"))
	_, port, _ := net.SplitHostPort(first.Host)
	ln, err := net.Listen("tcp", "127.0.0.2:"+port)
	if err != nil {
		t.Skipf("no second loopback address: %v", err)
	}
	second := &http.Server{Handler: say("b")}
	go func() { _ = second.Serve(ln) }()
	defer second.Close()

	client := newClient(t, 8)
	p := newPool(t, client, balanced(config.BalanceLeastRequests), config.Origin{Scheme: "http", Host: "service.invalid:" + port})
	resolve := func(addresses ...string) {
		n := p.servers[0].endpoint.name
		n.lookup = func(context.Context) (found []netip.Addr, err error) {
			for _, address := range addresses {
				found = append(found, netip.MustParseAddr(address))
			}
			return found, nil
		}
		n.pending = make(chan struct{})
		n.refresh(t.Context())
	}
	resolve("127.0.0.1", "127.0.0.2")
	for _, want := range "abab" {
		expect(t, p, string(want))
	}
	resolve() // The resolver has failed.
	for _, want := range "ab" {
		expect(t, p, string(want))
	}
	second.Close()
	resolve("127.0.0.2", "127.0.0.1")
	for _, want := range "aaa" {
		expect(t, p, string(want))
	}
	if members, _ := p.servers[0].members(t.Context()); !members[1].down.Load() || !members[1].originIsUp() {
		t.Error("one address's failure must count against it alone")
	}
}

func TestPrefixAndHeaders(t *testing.T) {
	o := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", r.Header.Get("To"))
		w.Header().Set("Saw", fmt.Sprint(r.RequestURI, r.Header["X-Secret"], r.Header["X_secret"], r.Header["X-Gone"]))
	})
	o.Prefix = "/bucket"
	p := newPool(t, newClient(t, 8), func(s *config.Site) {
		s.OriginHost, s.RequestHeaders = "storage.test", config.RequestHeaders{"X-Secret": {Text: "ours"}, "X-Gone": {}}
	}, o.Origin)
	forged := http.Header{"X-Secret": {"theirs"}, "X_secret": {"theirs"}, "X-Gone": {"1"}}
	for method, want := range map[string]string{"GET": "/bucket//a%2Fb?c[ours] [] []", "TRACE": "/bucket//a%2Fb?c[] [] []"} {
		if got := open(t, p, method, "//a%2Fb?c", forged).Header.Get("Saw"); got != want { //nolint:bodyclose // open does
			t.Errorf("%s: the origin saw %s, want %s", method, got, want)
		}
	}
	for sent, want := range map[string]string{
		"/bucket/a/?b": "/a/?b", "/bucket": "/", "https://storage.test/bucket/a": "/a", "https://site.test/bucket/a": "https://site.test/a",
		"/bucket//evil.test": "/evil.test", "/buckets": "/buckets", "https://other.test/bucket/a": "https://other.test/bucket/a", "a/": "a/",
	} {
		if got := open(t, p, "GET", "/", http.Header{"To": {sent}}).Header.Get("Location"); got != want { //nolint:bodyclose // open does
			t.Errorf("Location: %s became %s, want %s", sent, got, want)
		}
	}
}

func serveHTTP2(t *testing.T, scheme string, handler http.HandlerFunc, change func(*config.Site)) (*httptest.Server, *Pool) {
	server := httptest.NewUnstartedServer(handler)
	t.Cleanup(server.Close)
	roots := ""
	if server.EnableHTTP2 = scheme == "h2"; server.EnableHTTP2 {
		server.StartTLS()
		roots = filepath.Join(t.TempDir(), "roots.pem")
		_ = os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600)
	} else {
		server.Config.Protocols = new(http.Protocols)
		server.Config.Protocols.SetUnencryptedHTTP2(true)
		server.Start()
	}
	return server, newPool(t, newClient(t, 8), func(s *config.Site) { s.OriginCA = roots; change(s) }, config.Origin{Scheme: scheme, Host: server.Listener.Addr().String()})
}

func TestHTTP2OriginsShareOneConnection(t *testing.T) {
	for _, scheme := range []string{"h2", "h2c"} {
		server, p := serveHTTP2(t, scheme, func(w http.ResponseWriter, r *http.Request) { say(fmt.Sprint(r.Proto, r.TLS != nil))(w, r) }, func(*config.Site) {})
		want := fmt.Sprint("HTTP/2.0", scheme == "h2")
		expect(t, p, want)
		var requests sync.WaitGroup
		for range 20 {
			requests.Go(func() {
				if got, err := ask(t, p, http.MethodPost, strings.NewReader("+")); got != want+"+" {
					t.Errorf("%s: got %q, %v", scheme, got, err)
				}
			})
		}
		requests.Wait()
		if dialed, _ := p.client.connections(); dialed != 1 {
			t.Errorf("%s: %d connections", scheme, dialed)
		}
		server.CloseClientConnections()
		expect(t, p, want)
	}
}

func TestHTTP2OriginsThatFail(t *testing.T) {
	_, p := serveHTTP2(t, "h2c", func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			_ = http.NewResponseController(w).Flush()
		}
		if r.Method == http.MethodDelete {
			die(w, r)
		}
		<-r.Context().Done()
	}, func(s *config.Site) { s.OriginTimeout = 200 * time.Millisecond })
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		if _, err := ask(t, p, method, nil); !errors.Is(err, errStalled) {
			t.Errorf("%s: a stall gave %v", method, err)
		}
	}
	if _, err := ask(t, p, http.MethodDelete, nil); err == nil {
		t.Error("a body that broke off passed for whole")
	}
	onlyHTTP1 := config.Origin{Scheme: "h2c", Host: serve(t, say("a")).Host}
	expect(t, newPool(t, newClient(t, 8), nil, onlyHTTP1, serve(t, say("b")).Origin), "b")
}
