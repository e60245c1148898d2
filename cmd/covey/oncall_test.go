package main

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/run/warming"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const anHour = "Cache-Control: max-age=3600"

func adminFlagOf(t *testing.T, s *scenario.Scenario) string {
	addr, err := s.Cluster.ServeAdmin("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return "--admin=" + addr
}

func withTwoSites(cfg *config.Config) {
	cfg.AddSite([]string{scenario.Host}, cfg.Origin...)
	cfg.AddSite([]string{"other.test"}, cfg.Origin...)
	cfg.Origin = nil
}

func decodeOutput[T any](t *testing.T, e ended) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(e.stdout), &value); err != nil {
		t.Fatalf("%v in:\n%s%s", err, e.stdout, e.stderr)
	}
	return value
}

func sitemapOf(root, element string, urls ...string) string {
	text := "<" + root + ">"
	for _, url := range urls {
		text += "<" + element + "><loc>" + url + "</loc></" + element + ">"
	}
	return text + "</" + root + ">"
}

func TestWarmLoadsAnIndexThroughTheClusterAndDialsNothing(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: withTwoSites})
	stranger := scenario.NewOrigin(t)
	elsewhere := "http://" + stranger.Address().Host
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, sitemapOf("urlset", "url", s.URL("/"), s.URL("/had"), s.URL("/me?token=hunter2"), s.URL("/gone"), s.URL("/feed"), s.URL("/cut"), elsewhere+"/page"))
	w.Close()
	index := sitemapOf("sitemapindex", "sitemap", s.URL("/pages.xml.gz"), s.URL("/index.xml"), s.URL("/lost.xml"), elsewhere+"/map.xml")
	s.Origin.Reply("/index.xml", index)
	s.Origin.Reply("/pages.xml.gz", packed.String())
	s.Origin.Reply("/", `<link rel=stylesheet href=a.css><img src="`+elsewhere+`/i.png"><a href=/link>`, anHour, "Content-Type: text/html")
	s.Origin.Reply("/a.css", "p{background:url(b.png)}", anHour, "Content-Type: text/css")
	s.Origin.Reply("/b.png", "png", anHour)
	s.Origin.Reply("/had", "had", anHour)
	s.Origin.Reply("/me", "mine", "Cache-Control: private")
	s.Origin.Handle("/feed", func(w http.ResponseWriter, r *http.Request) {
		scenario.Begin(w, "", "Content-Type: text/event-stream")
		<-r.Context().Done()
	})
	s.Origin.Handle("/cut", func(w http.ResponseWriter, r *http.Request) {
		scenario.Begin(w, "half", anHour, "Content-Length: 8")
		scenario.Die(w, r)
	})
	s.Get("/had")
	s.AwaitNoFills()

	got := runHere(t, "warm", adminFlagOf(t, s), "--rate=1000", "--with-objects", saveFile(t, t.TempDir(), "index.xml", index))
	got.expect(t, 1, "Warmed          3 ", "Already cached  1\n", "Uncacheable     2\n", "Failed          3\n", "Skipped         3\n",
		"had Cache-Control: private, such as "+s.URL("/me?token=***"), "was a stream of events", "1: the origin answered 404", "a sitemap: the origin answered 404",
		"2: no site is configured", "a sitemap: no site is configured")
	s.AwaitNoFills()
	for _, path := range []string{"/", "/a.css", "/b.png"} {
		s.Via(s.Holder(path), scenario.HTTP1).Get(path, "Accept-Encoding: gzip, br").ExpectCache("hit")
		s.Origin.ExpectCount(path, 1)
	}
	s.Origin.ExpectCount("/link", 0)
	for _, path := range []string{"/page", "/map.xml", "/i.png"} {
		stranger.ExpectCount(path, 0)
	}
}

func TestWarmEndsOnASiteThatNamesEverDeeperObjects(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		switch {
		case strings.Count(r.URL.Path, "/") > 7:
			http.NotFound(w, r)
		case strings.HasSuffix(r.URL.Path, ".css"):
			scenario.Respond(http.StatusOK, `@import "css/a.css";`, anHour, "Content-Type: text/css")(w, r)
		default:
			scenario.Respond(http.StatusOK, `<link rel=stylesheet href=/a.css><script src=js/a.js></script>`, anHour, "Content-Type: text/html")(w, r)
		}
	})
	runHere(t, "warm", adminFlagOf(t, s), "--rate=1000", "--with-objects", saveFile(t, t.TempDir(), "urls", s.URL("/"))).expect(t, 0)
	s.AwaitNoFills()
	for path, want := range map[string]int{"/js/a.js": 1, "/js/js/a.js": 0, "/css/css/css/css/a.css": 1, "/css/css/css/css/css/a.css": 0} {
		s.Origin.ExpectCount(path, want)
	}
}

func TestWarmLetsNoPageOrVisitorPastAGuard(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		office := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		cfg.Routes = []config.Route{{Path: []string{"/admin/*"}, Allow: office}, {Path: []string{"/staff/*"}, Allow: office}}
	}})
	s.Origin.Reply("*", "body", anHour)
	s.Origin.Reply("/forum", `<img src=/admin/flush><img src=/a.png>`, anHour, "Content-Type: text/html")
	s.Origin.Reply("/staff/", `<img src=/admin/flush><img src=b.png>`, anHour, "Content-Type: text/html")
	at := adminFlagOf(t, s)
	urls := []string{s.URL("/forum"), s.URL("/staff/"), s.URL("/a/..%2f..%2fb"), s.URL("/file/***")}
	runHere(t, "warm", at, "--rate=1000", "--with-objects", saveFile(t, t.TempDir(), "urls", strings.Join(urls, "\n"))).
		expect(t, 0, "Skipped         2\n", "could be read in several ways", "has been hidden")
	s.AwaitNoFills()
	for path, want := range map[string]int{"/admin/flush": 0, "/a.png": 1, "/staff/b.png": 1} {
		s.Origin.ExpectCount(path, want)
	}
	s.Get("/staff/b.png").ExpectStatus(http.StatusForbidden)

	client, err := admin.NewClient(strings.TrimPrefix(at, "--admin="), "")
	if err != nil {
		t.Fatal(err)
	}
	if reply, err := client.Warm(t.Context(), admin.Warm{URL: "http://site.test\r\nx/"}); err != nil || reply.Results[0].Result != admin.Skipped {
		t.Errorf("a host with a line break: %+v, %v", reply, err)
	}
}

func TestWarmRefusesWrongUse(t *testing.T) {
	list := saveFile(t, t.TempDir(), "urls", "https://a.test/\n")
	runHere(t, "warm", "--rate=0", list).expect(t, 2, "--rate")
	runHere(t, "warm", "--scheme=ftp", list).expect(t, 2, "--scheme")
	runHere(t, "warm", "--dry-run", "-").expect(t, 1, "standard input: empty")
	runHere(t, "warm", "--dry-run", "--scheme=http", list).expect(t, 0, "http://a.test/\n")
}

func TestLsListsTheClusterInPages(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 3, Configure: func(cfg *config.Config) {
		withTwoSites(cfg)
		cfg.Placement, cfg.DataDir, cfg.Disk, cfg.HopCost = "url-hash", t.TempDir(), 8<<20, 0
	}})
	at := adminFlagOf(t, s)
	s.Origin.Reply("*", "body", anHour)
	s.Origin.Reply("/tagged", "body", anHour, "Surrogate-Key: a b")
	var blog []string
	for i := range 10 {
		blog = append(blog, s.URL(fmt.Sprint("/blog/", i)))
		s.Get(fmt.Sprint("/blog/", i))
	}
	s.Get("/tagged?signature=hunter2")
	s.Get("/", "Host: other.test")
	s.AwaitNoFills()

	list := func(args ...string) (urls []string) {
		for cursor, first := "", true; first || cursor != ""; first = false {
			page := decodeOutput[admin.Listing](t, runHere(t, append([]string{"ls", at, "--json", "--limit=2", "--cursor=" + cursor}, args...)...))
			if cursor = page.Cursor; len(page.Objects) > 2 || len(page.Objects) < 2 && cursor != "" || len(page.Missing) > 0 {
				t.Errorf("a page with a limit of 2: %+v", page)
			}
			for _, o := range page.Objects {
				urls = append(urls, o.URL)
			}
		}
		slices.Sort(urls)
		return slices.Compact(urls) // One that reaches the disk meanwhile comes twice.
	}
	expect := func(filter string, want ...string) {
		t.Helper()
		if got := list(filter); !slices.Equal(got, want) {
			t.Errorf("%s: listed %q, want %q", filter, got, want)
		}
	}
	expect("--prefix="+s.URL("/blog/"), blog...)
	expect("--tag=b", s.URL("/tagged?signature=***"))
	expect("--site=other.test", "http://other.test/")
	runHere(t, "ls", at, "--limit=1").expect(t, 0, "FRESHNESS", "fresh for", "--cursor ")
	runHere(t, "ls", at, "--cursor=nonsense").expect(t, 2, "cursor")
	if within := fetch(t, http.DefaultTransport, "http://"+at[len("--admin="):]+"/api/v1/objects?within=other.test").body; strings.Count(within, `"url"`) == 0 || strings.Contains(within, scenario.Host) {
		t.Errorf("within other.test: %s", within)
	}
	runHere(t, "purge", at, "--prefix", s.URL("/blog/")).expect(t, 0)
	expect("--site="+scenario.Host, s.URL("/tagged?signature=***"))
}

// screen is what a command has written so far.
type screen struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

func (s *screen) await(t *testing.T, texts ...string) {
	t.Helper()
	for _, text := range texts {
		poll(t, "tail says "+text, func() bool { return strings.Contains(s.String(), text) })
	}
}

func startTail(t *testing.T, args ...string) *screen {
	out, code := new(screen), make(chan int)
	ctx, interrupt := context.WithCancel(context.Background())
	go func() { code <- run(ctx, append([]string{"tail"}, args...), strings.NewReader(""), out, out) }()
	t.Cleanup(func() {
		if interrupt(); <-code != 0 || t.Failed() {
			t.Errorf("tail wrote:\n%s", out)
		}
	})
	return out
}

func TestTailFollowsTheClusterAndShowsNoSecret(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	at := adminFlagOf(t, s)
	s.Origin.Reply("/search", "found", "Cache-Control: no-store")
	s.Origin.Reply("/a", "a", anHour)
	runHere(t, "tail", at, "--outcome=lost").expect(t, 2, `"lost" is no outcome`)
	runHere(t, "tail", at, "--status=bad").expect(t, 2, "404 or 5xx")
	text, asJSON, slow := startTail(t, at, "--path=/search"), startTail(t, at, "--json"), startTail(t, at, "--rate=1")
	joined, err := s.Cluster.AddEdge(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, out := range []*screen{text, asJSON, slow} {
		out.await(t, "following e1", "following e2")
	}
	for range 20 {
		s.Get("/a")
	}
	s.Via(joined, scenario.HTTP1).Get("/search?q=shoes&token=hunter2", "Cookie: session=hunter2", "Authorization: Basic hunter2",
		"Referer: https://me:hunter2@a.test/?key=hunter2", "User-Agent: bot\u009b2J\u202e", "X-Request-Id: mine")
	text.await(t, " GET site.test/search?q=shoes&token=*** ", " origin=http://127.0.0.1:", " id=mine")
	asJSON.await(t, `"user_agent":"bot%C2%9B2J%E2%80%AE"`, `"path":"/a"`, `"edge":"e2"`)
	slow.await(t, "sampled: the edges left out")
	if all := text.String() + asJSON.String(); strings.Contains(all, "hunter2") || strings.Contains(text.String(), "site.test/a") {
		t.Errorf("a secret or an unwanted request is shown")
	}
	_ = s.Cluster.KillEdge(joined)
	text.await(t, "not following e2")
}

func TestWarmLsAndTailReachEveryRegion(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}})
	us, eu := w.In("us"), w.In("eu")
	at := adminFlagOf(t, us)
	w.Origin.Reply("/a", "a", anHour)
	out := startTail(t, at)
	out.await(t, "following us/e1", "following eu/e1")
	list := saveFile(t, t.TempDir(), "urls", us.URL("/a"))
	runHere(t, "warm", at, list).expect(t, 0, "Warmed          1 ")
	us.AwaitNoFills()
	report := decodeOutput[warming.Report](t, runHere(t, "warm", at, "--all-regions", "--json", list))
	if want := []warming.Group{{Result: "cached", Region: "us", Count: 1, Example: us.URL("/a")}, {Result: "warmed", Region: "eu", Count: 1, Example: us.URL("/a")}}; !slices.Equal(report.Groups, want) {
		t.Errorf("got %+v, want %+v", report, want)
	}
	eu.AwaitNoFills()
	eu.Get("/a").ExpectCache("hit")
	out.await(t, " eu/e1 127.0.0.1 ")
	runHere(t, "ls", at).expect(t, 0, "us/e1", "eu/e1")

	w.Kill("eu")
	runHere(t, "ls", at).expect(t, 1, "us/e1", "left out region eu")
	runHere(t, "warm", at, "--all-regions", list).expect(t, 1, "Already cached  1", "1 in eu: no edge could be asked")
	out.await(t, "not following")
}
