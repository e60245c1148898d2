//go:build balancer

package coordinator_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// Each of the settled sites gets a home. The other is never viewed, so every edge is as good as any.
var settledSites = []string{"a.site.test", "b.site.test", "c.site.test"}

const homelessSite = "new.site.test"

// rig is the manual's network, moved to a part of loopback.
type rig struct {
	*scenario.Scenario
	t           *testing.T
	dir         string
	move        *strings.Replacer
	certificate *chromium.Certificate
}

func TestHAProxyRecipe(t *testing.T) {
	t.Parallel()
	r := startRig(t, func(cfg *config.Config) { cfg.DNSAddresses = 1 })
	r.serve("haproxy", "-db", "-f", r.save("haproxy.cfg", r.recipe("haproxy")))
	r.expectSteering(func() {})
}

func TestNginxRecipe(t *testing.T) {
	t.Parallel()
	r := startRig(t, func(*config.Config) {})
	conf := r.save("nginx.conf", "load_module /usr/lib/nginx/modules/ngx_stream_module.so;\ndaemon off;\npid "+r.dir+"/nginx.pid;\nevents {}\n"+r.recipe("nginx"))
	script := r.save("homes", strings.Replace(r.recipe("sh nginx-homes"), "nginx -s", "nginx -e stderr -c "+conf+" -s", 1))
	refresh := func() {
		if output, err := exec.Command("sh", slices.Concat([]string{"-e", script, homelessSite}, settledSites)...).CombinedOutput(); err != nil {
			t.Fatalf("the script: %v\n%s", err, output)
		}
	}
	refresh()
	r.serve("nginx", "-e", "stderr", "-c", conf)
	r.expectSteering(refresh)
}

// expectSteering calls refresh wherever a minute would have passed.
func (r *rig) expectSteering(refresh func()) {
	homes := map[string]*local.Edge{}
	for i, host := range settledSites {
		homes[host] = r.settle(host, r.Edge(i))
	}
	refresh()
	for host, home := range homes {
		r.Await(host+" is steered to "+home.ID(), func() bool { return slices.Equal(r.reached(host), []string{home.ID()}) })
	}
	for _, host := range []string{homelessSite, "unlisted.test", ""} {
		r.expectSeveralEdges(host)
	}
	r.expectChromiumReaches(homes)

	host := settledSites[0]
	r.must(r.Cluster.KillCoordinator()) // So that no answer can tell of the home's death.
	r.must(r.Cluster.KillEdge(homes[host]))
	r.expectSeveralEdges(host)
	refresh()
	// The living home may be kept until the reload is over.
	r.Await("a site is spread without its coordinator", func() bool {
		return !slices.ContainsFunc(settledSites, func(host string) bool { return len(r.reached(host)) < 2 })
	})
}

func startRig(t *testing.T, configure func(*config.Config)) *rig {
	r := &rig{t: t, dir: t.TempDir()}
	subnet := fmt.Sprintf("127.%d.%d.", 1+rand.N(254), rand.N(255))
	r.move = strings.NewReplacer("10.0.0.", subnet, "192.0.2.", subnet, ":443", ":17443", "/etc/nginx", r.dir, "/run/", r.dir+"/")
	var err error
	r.certificate, err = chromium.NewCertificate(r.dir, "*.site.test")
	r.must(err)
	r.Scenario = scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.DNSListen, cfg.HTTP3 = r.move.Replace("10.0.0.10:8053"), false
		cfg.TLSCert, cfg.TLSKey = r.certificate.CertFile, r.certificate.KeyFile
		cfg.ProxyProtocol, cfg.TrustedProxies = true, []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
		cfg.AddSite([]string{"*.site.test"}, cfg.Origin...)
		cfg.Origin = nil
		configure(cfg)
	}})
	unlisted := r.Edge(0)
	for _, addr := range []string{"10.0.0.11:443", "10.0.0.12:443", "10.0.0.13:443"} {
		_, err := r.Cluster.AddEdge(t.Context(), func(cfg *config.Config) {
			cfg.TLSListen, cfg.PublicAddress = r.move.Replace(addr), r.move.Replace(addr)
		})
		r.must(err)
	}
	r.must(r.Cluster.DrainEdge(t.Context(), unlisted))
	r.Origin.Reply("*", "<!doctype html><link rel=icon href=data:,>", "Cache-Control: max-age=600", "Content-Type: text/html")
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

var ipAddress = regexp.MustCompile(`\d+\.\d+\.\d+\.\d+`)

// recipe returns the manual's block with this label.
func (r *rig) recipe(label string) string {
	page, err := os.ReadFile("../docs/browsers.md")
	r.must(err)
	_, rest, found := strings.Cut(string(page), "```"+label+"\n")
	block, _, _ := strings.Cut(rest, "```")
	block = r.move.Replace(block)
	if !found || slices.ContainsFunc(ipAddress.FindAllString(block, -1), func(ip string) bool { return !net.ParseIP(ip).IsLoopback() }) {
		r.t.Fatalf("the manual's %q is missing, or would leave loopback:\n%s", label, block)
	}
	return block
}

func (r *rig) save(name, text string) string {
	path := filepath.Join(r.dir, name)
	r.must(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (r *rig) balancer() string { return r.move.Replace("192.0.2.1:443") }

// serve runs a balancer until the test ends.
func (r *rig) serve(program string, args ...string) {
	cmd := exec.CommandContext(r.t.Context(), program, args...)
	cmd.Stderr, cmd.Cancel = r.t.Output(), func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	r.must(cmd.Start())
	r.t.Cleanup(func() { _ = cmd.Wait() })
	r.Await(program+" listens", func() bool {
		conn, err := net.Dial("tcp", r.balancer())
		return err == nil && conn.Close() == nil
	})
}

// settle views a site's page at an edge, and returns the home that the coordinator then names.
func (r *rig) settle(host string, at *local.Edge) *local.Edge {
	answer := func() (addrs []string) {
		reply, _, err := (&dns.Client{Timeout: time.Minute}).Exchange(new(dns.Msg).SetQuestion(host+".", dns.TypeA), r.Cluster.Coordinator().DNSAddr())
		r.must(err)
		for _, record := range reply.Answer {
			addrs = append(addrs, r.move.Replace(record.(*dns.A).A.String()+":443"))
		}
		return addrs
	}
	holder := r.Via(at, scenario.HTTP2).Get("/", "Host: "+host, "Sec-Fetch-Dest: document").ExpectStatus(http.StatusOK).Edges()[0]
	edges := r.Cluster.Edges()
	home := edges[slices.IndexFunc(edges, func(e *local.Edge) bool { return e.ID() == holder })]
	inARow := 0
	r.Await("DNS names the home alone", func() bool {
		if inARow++; !slices.Equal(answer(), []string{home.Config.PublicAddress}) {
			inARow = 0
		}
		return inARow == connections
	})
	return home
}

// connections is so many that chance does not send them all to one edge.
const connections = 24

// reached returns the edges that new connections for a host come to. Each must be served.
func (r *rig) reached(host string) []string {
	r.t.Helper()
	transport := &http.Transport{TLSClientConfig: &tls.Config{ServerName: host, InsecureSkipVerify: true}, DisableKeepAlives: true}
	var ids []string
	for range connections {
		request, err := http.NewRequest(http.MethodGet, "https://"+r.balancer()+"/logo", nil)
		r.must(err)
		request.Host = homelessSite // The balancer sees only the handshake.
		response, err := transport.RoundTrip(request)
		r.must(err)
		if response.Body.Close(); response.StatusCode != http.StatusOK {
			r.t.Fatalf("%s: %s", host, response.Status)
		}
		ids = append(ids, entryEdge(strings.Join(response.Header.Values("Cache-Status"), ", ")))
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func entryEdge(cacheStatus string) string {
	id, _, _ := strings.Cut(cacheStatus[strings.LastIndexByte(cacheStatus, '/')+1:], ";")
	return id
}

func (r *rig) expectSeveralEdges(host string) {
	r.t.Helper()
	if ids := r.reached(host); len(ids) < 2 {
		r.t.Errorf("all connections for %q came to %v", host, ids)
	}
}

func (r *rig) expectChromiumReaches(homes map[string]*local.Edge) {
	ctx, cancel := context.WithTimeout(r.t.Context(), 2*time.Minute)
	defer cancel()
	browser, err := chromium.Start(chromium.Options{Addr: r.balancer(), Trust: r.certificate})
	r.must(err)
	defer browser.Close()
	for host, home := range homes {
		tab, err := browser.NewTab(ctx)
		r.must(err)
		r.must(tab.Navigate(ctx, "https://"+host+"/"))
		var status string
		r.must(tab.Evaluate(ctx, `fetch("/", {cache: "no-store", method: "HEAD"}).then(reply => reply.headers.get("Cache-Status"))`, &status))
		if entryEdge(status) != home.ID() {
			r.t.Errorf("Chromium got %s with Cache-Status %q, but its home is %s", host, status, home.ID())
		}
		r.must(tab.Close(ctx))
	}
}
