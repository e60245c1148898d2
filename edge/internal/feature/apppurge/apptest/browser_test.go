//go:build apps

package apptest

import (
	"compress/gzip"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// browser keeps cookies and follows redirects. Each of its requests goes to the next edge.
type browser struct {
	*stage
	jar   http.CookieJar
	edges []*scenario.Client
	sent  int
}

func (s *stage) newBrowser() *browser {
	b := &browser{stage: s}
	b.jar, _ = cookiejar.New(nil)
	for i := range s.Cluster.Edges() {
		b.edges = append(b.edges, s.Via(s.Edge(i), scenario.HTTP1))
	}
	b.jar.SetCookies(&url.URL{Scheme: "http", Host: s.host}, []*http.Cookie{
		{Name: "_ga", Value: rand.Text()}, {Name: "_fbp", Value: rand.Text()},
	})
	return b
}

func (b *browser) do(method, target string, form url.Values, fields ...string) *scenario.Response {
	b.t.Helper()
	at, _ := url.Parse("http://" + b.host + target)
	fields = append(fields, "Host: "+b.host, "Accept: text/html", "Upgrade-Insecure-Requests: 1", "Accept-Encoding: gzip")
	if form != nil {
		fields = append(fields, "Content-Type: application/x-www-form-urlencoded")
	}
	b.sent++
	edge := b.edges[b.sent%len(b.edges)]
	req := edge.NewRequest(method, target, strings.NewReader(form.Encode()), fields...)
	for _, cookie := range b.jar.Cookies(at) {
		req.AddCookie(cookie)
	}
	r := edge.Send(req).Finish()
	if r.Err != nil {
		b.t.Fatalf("%s %s: %v", method, target, r.Err)
	}
	b.jar.SetCookies(at, (&http.Response{Header: r.Header}).Cookies())
	if next, err := at.Parse(r.Header.Get("Location")); err == nil && r.Status/100 == 3 && b.sent < 1000 {
		return b.get(next.RequestURI())
	}
	if r.Header.Get("Content-Encoding") == "gzip" {
		r.Body = b.gunzip(r.Body)
	}
	return r
}

func (s *stage) gunzip(coded string) string {
	s.t.Helper()
	decoder, err := gzip.NewReader(strings.NewReader(coded))
	if err != nil {
		s.t.Fatal(err)
	}
	plain, err := io.ReadAll(decoder)
	if err != nil {
		s.t.Fatal(err)
	}
	return string(plain)
}

func (b *browser) get(target string) *scenario.Response {
	b.t.Helper()
	return b.do(http.MethodGet, target, nil)
}

// post takes a form as names and values in turn.
func (b *browser) post(target string, pairs ...string) *scenario.Response {
	b.t.Helper()
	form := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	return b.do(http.MethodPost, target, form)
}

// find returns the first group of a pattern in a body.
func (s *stage) find(r *scenario.Response, pattern string) string {
	s.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(r.Body)
	if match == nil {
		s.t.Fatalf("no %s in a %d:\n%.2000s", pattern, r.Status, r.Body)
	}
	return match[1]
}

// expect checks that a response has a status and texts. One that starts with ! must be absent.
func (s *stage) expect(r *scenario.Response, status int, texts ...string) {
	s.t.Helper()
	for _, text := range texts {
		if bare, absent := strings.CutPrefix(text, "!"); strings.Contains(r.Body, bare) == absent {
			s.t.Fatalf("want %q in a %d with Cache-Status %q:\n%.1500s", text, r.Status, r.Header.Get("Cache-Status"), r.Body)
		}
	}
	if r.Status != status {
		s.t.Fatalf("status %d with Cache-Status %q, want %d:\n%.1500s", r.Status, r.Header.Get("Cache-Status"), status, r.Body)
	}
}

// sees has a browser load a page at every edge.
func (b *browser) sees(target string, status int, texts ...string) {
	b.t.Helper()
	for range b.edges {
		b.expect(b.get(target), status, texts...)
	}
}

// visitorsSee has new visitors load a page at every edge, each with analytics cookies and a tracking parameter
// of their own.
func (s *stage) visitorsSee(path string, status int, texts ...string) {
	s.t.Helper()
	for range 12 {
		b := s.newBrowser()
		for range b.edges {
			r := b.get(fmt.Sprint(path, "?utm_source=mail&fbclid=", rand.Text()))
			s.expect(r, status, texts...)
			if status == http.StatusOK { // WordPress forbids keeping a 404.
				s.asked++
			}
			if status == http.StatusOK && r.HasCache("hit") {
				s.hits++
			}
			if r.HasCache("hit") && r.Header.Get("Set-Cookie") != "" {
				s.t.Errorf("%s: a hit sets a cookie", path)
			}
		}
	}
}

func (s *stage) expectMostlyHits() {
	s.t.Helper()
	s.t.Logf("%d of the visitors' %d requests for existing pages were hits", s.hits, s.asked)
	if s.hits*10 <= s.asked*9 {
		s.t.Error("want over 90%")
	}
}
