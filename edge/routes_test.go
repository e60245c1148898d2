package edge_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

var (
	oddTargetParts = []string{
		"a", "/", "%2F", "%2f", "%25", "%00", "%7e", "|", "é", "\xe9", "%C3%a9", ";p=1", "/../", "/./", "//", "[0]", "{x}", `"`, "^", "'", "+", ":", "@", `\`,
	}
	oddQueries  = []string{"", "", "?", "??", "?a=1&a=2", "?%zz=100%", "?q=é|\xff", "?u=http://b.test//"}
	oddStatuses = []int{200, 200, 200, 203, 204, 299, 301, 302, 404, 410, 418, 500, 599}
	oddLines    = []string{
		"X-Frame-Options : DENY", "Hosted by Us: yes", "x-LOWER:tight", "X-Empty:", "X-Twice: 1\r\nX-Twice: 1", "X-Folded: a\r\n\tb\r\n ",
		"X-Padded: \t a \t", "X-Latin: caf\xe9", "X_Under.score!: 1", "X-Long: " + strings.Repeat("long ", 4000), "X-Tab\t: 1",
		"Content-Type: text/html", "Content-Type:", "Content-Encoding: unheard-of", "Etag: unquoted", `ETag: W/"1"`, "Last-Modified: never",
		"Vary: ,", "Vary : Accept-Language", "Location: /é |", "Keep-Alive: timeout=5", "Connection: X-Hop\r\nX-Hop: 1", "Upgrade: h2,h2c",
		"Proxy-Connection: close", "Te: gzip", "Host: other.test", "Cookie: a=1\r\nCookie: b=2", "Covey-Refused: 1", "Alt-Svc : clear",
		"Surrogate-Key : a, b", "Cache-Status: upstream; hit", "Date: yesterday", "Age: soon", "Link: </a>; rel=preload", "Trailer:",
	}
	unsharingLines = []string{"Set-Cookie : a=1", "set-cookie: a=1\r\nSet-Cookie: b=2", "Cache-Control : private", "Vary\t: *", "cdn-cache-control : no-store"}
)

// oddCase is a target with the origin's response to it.
type oddCase struct {
	target, body, framing string
	status                int
	lines                 []string
	unshared              bool
}

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

func newOddCase(r *rand.Rand, n int) oddCase {
	c := oddCase{target: pick(r, []string{"/", "/", "//"}), status: pick(r, oddStatuses), unshared: r.IntN(5) == 0}
	for range r.IntN(5) {
		c.target += pick(r, oddTargetParts)
	}
	c.target += "-" + strconv.Itoa(n) + pick(r, oddQueries)
	for _, i := range r.Perm(len(oddLines))[:r.IntN(6)] {
		c.lines = append(c.lines, oddLines[i])
	}
	if c.unshared {
		c.lines = append(c.lines, pick(r, unsharingLines))
	}
	if c.status != http.StatusNoContent {
		c.body = strings.Repeat(strconv.Itoa(n)+"\r\n0\r\n", pick(r, []int{0, 1, 100, 10000}))
	}
	c.framing = pick(r, []string{"Content-Length: %d", "content-length : %d", "Content-Length: %[1]d\r\nContent-Length: %[1]d", "Transfer-Encoding: chunked", "Transfer-Encoding : Chunked"})
	return c
}

func (c oddCase) response(r *http.Request, serial int64) string {
	framing, body := c.framing, c.body
	switch {
	case strings.Contains(framing, "%"):
		framing = fmt.Sprintf(framing, len(body))
	case body != "":
		body = fmt.Sprintf("%x;ext=1\r\n%s\r\n0\r\n\r\n", len(body), body)
	default:
		body = "0\r\n\r\n"
	}
	if r.Method == http.MethodHead || c.status == http.StatusNoContent {
		body = ""
	}
	lines := append([]string{framing, "Connection: close", "Cache-Control: max-age=600", "X-Target: " + r.RequestURI, fmt.Sprint("X-Serial: ", serial)}, c.lines...)
	return fmt.Sprintf("HTTP/1.1 %d\r\n%s\r\n\r\n%s", c.status, strings.Join(lines, "\r\n"), body)
}

// oddRun requires that each case has one answer, however it is asked for.
type oddRun struct {
	t       *testing.T
	cases   []oddCase
	answers map[int]string
	serials map[string]bool
}

// askAll sends every case to an edge on every protocol, and returns how many responses had a Cache-Status parameter.
func (o *oddRun) askAll(s *scenario.Scenario, e *local.Edge, method, parameter string) (count int) {
	for _, protocol := range scenario.Protocols {
		client := s.Via(e, protocol)
		for n, c := range o.cases {
			req := client.NewRequest(method, "/", nil, "Host: "+string(protocol)+".test", fmt.Sprint("X-Case: ", n))
			path, query, hasQuery := strings.Cut(c.target, "?")
			req.URL.Opaque, req.URL.RawQuery, req.URL.ForceQuery = path, query, hasQuery
			if strings.HasPrefix(path, "//") { // Go's clients can send only an escaped one.
				req.URL.Opaque, req.URL.RawPath = "", path
				req.URL.Path, _ = url.PathUnescape(path)
			}
			r := client.Send(req).Finish()
			if strings.Contains(r.Header.Get("Cache-Status"), parameter) {
				count++
			}
			if method == http.MethodHead {
				c.body = ""
			}
			route := fmt.Sprintf("%s %s %q (%s)", protocol, method, c.target, r.Header.Get("Cache-Status"))
			o.check(n, route, r.Expect(c.status, c.body).ExpectHeader("X-Target", req.URL.RequestURI()))
		}
		client.Close()
	}
	return count
}

func (o *oddRun) check(n int, route string, r *scenario.Response) {
	c, serial := o.cases[n], r.Header.Get("X-Serial")
	if c.unshared && o.serials[serial] {
		o.t.Errorf("%s: a response with %q was shared", route, c.lines)
	}
	o.serials[serial] = true
	if length := r.Header.Get("Content-Length"); length != "" && length != strconv.Itoa(len(c.body)) {
		o.t.Errorf("%s: Content-Length is %s for %d bytes", route, length, len(c.body))
	}
	var answer strings.Builder
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		if !slices.Contains([]string{"Age", "Alt-Svc", "Cache-Status", "Content-Length", "Date", "X-Serial"}, name) {
			fmt.Fprintf(&answer, "%s: %.80q\n", name, r.Header[name])
		}
	}
	if first, asked := o.answers[n]; asked && first != answer.String() {
		o.t.Errorf("%s: status %d with %q gives\n%s\nbut gave\n%s", route, c.status, c.framing, &answer, first)
	}
	o.answers[n] = answer.String()
}

func TestOddResponsesAndTargetsHaveOneAnswerOnEveryRoute(t *testing.T) {
	t.Parallel()
	run := &oddRun{t: t, answers: map[int]string{}, serials: map[string]bool{}}
	for n, random := 0, rand.New(rand.NewPCG(1, 2)); n < 40; n++ {
		run.cases = append(run.cases, newOddCase(random, n))
	}
	var serial atomic.Int64
	for _, server := range []string{config.Default().HTTPServer, "stock"} {
		s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
			cfg.HTTPServer, cfg.DataDir, cfg.Compress = server, t.TempDir(), false
		}})
		s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			n, _ := strconv.Atoi(r.Header.Get("X-Case"))
			verbatim(run.cases[n].response(r, serial.Add(1)))(w, r)
		})
		take := func(route string, e *local.Edge, method, parameter string) {
			if run.askAll(s, e, method, parameter) == 0 {
				t.Errorf("%s: no request took the route %q", server, route)
			}
		}
		take("HEAD before any copy", s.Edge(0), http.MethodHead, "fwd=uri-miss")
		take("miss", s.Edge(0), http.MethodGet, "stored")
		s.AwaitNoFills()
		take("hop", s.Edge(1), http.MethodGet, "detail=peer")
		take("hit", s.Edge(0), http.MethodGet, "hit; ttl")
		take("HEAD", s.Edge(1), http.MethodHead, "hit; ttl")

		stays := s.Edge(1)
		if err := s.Cluster.DrainEdge(t.Context(), s.Edge(0)); err != nil {
			t.Fatal(err)
		}
		if s.Metric("covey_cluster_moved_objects_total") == 0 {
			t.Errorf("%s: the edge that left handed over no copy", server)
		}
		take("copy", stays, http.MethodGet, "hit; ttl")

		s.AwaitNoFills()
		if err := s.Cluster.KillEdge(stays); err != nil {
			t.Fatal(err)
		}
		restarted, err := s.Cluster.AddEdge(t.Context(), func(cfg *config.Config) { cfg.ID = stays.ID() })
		if err != nil {
			t.Fatal(err)
		}
		take("disk", restarted, http.MethodGet, "detail=disk")
	}
}
