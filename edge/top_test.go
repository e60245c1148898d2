package edge_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/internal/top"
)

// trustingLoopback lets a test be several clients.
func trustingLoopback(cfg *config.Config) {
	cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
}

// topAfter returns the rows that some requests leave, by table and key. Keys lack the folder and the sender, since the
// requests are made again with others if the machine was so slow that they may have left the window.
func topAfter(t *testing.T, s *scenario.Scenario, requests func(folder string, sender ...string)) map[string]top.Row {
	for round := 0; ; round++ {
		began, folder := time.Now(), "/"+strconv.Itoa(round)
		client := "192.0.2." + strconv.Itoa(round)
		requests(folder, "X-Forwarded-For: "+client, "User-Agent: "+client)
		var r top.Report
		s.Await("every edge answers", func() bool {
			r = top.Ask(t.Context(), s.Edge(0).Edges(), top.Query{By: top.Tables, Rows: top.MaxRows})
			return len(r.Missing) == 0
		})
		if time.Since(began) < 9*time.Second {
			rows := map[string]top.Row{}
			for by, table := range r.Tables {
				for _, row := range table {
					rows[by+" "+strings.TrimPrefix(strings.TrimPrefix(row.Key, scenario.Host+folder), client)] = row
				}
			}
			return rows
		}
	}
}

func expectRow(t *testing.T, rows map[string]top.Row, key string, requests, hits, originRequests, errors int64, reason string) {
	t.Helper()
	r := rows[key]
	if c := r.Counts; c[top.Requests] != requests || c[top.Hits] != hits || c[top.OriginRequests] != originRequests ||
		c[top.Errors] != errors || (c[top.OriginTime] > 0) != (originRequests > 0) || r.Reason != reason {
		t.Errorf("%s: %+v", key, r)
	}
}

// awaitCounted is needed because a client may have its response before the edges have counted it.
func awaitCounted(requests int, regions ...*scenario.Scenario) {
	regions[0].Await("the requests are counted", func() bool {
		var counted, uncounted float64
		for _, s := range regions {
			counted += s.Metric("covey_site_requests_total") // A request for a plan is for no site.
			uncounted += s.Metric("covey_origin_requests_total") - s.Metric("covey_site_origin_requests_total")
		}
		return int(counted) >= requests && uncounted == 0
	})
}

func TestTopCountsAHopOnce(t *testing.T) {
	s, sent := scenario.Start(t, scenario.Setup{Edges: 3, Configure: trustingLoopback}), 0
	rows := topAfter(t, s, func(folder string, sender ...string) {
		s.Origin.Reply(folder+"/shared", "body", fresh)
		s.Origin.Reply(folder+"/private", "body", "Cache-Control: private")
		s.Origin.Handle(folder+"/broken", scenario.Respond(http.StatusInternalServerError, "", "Cache-Control: no-store"))
		s.Origin.Reply(folder+"/form", "thanks")
		for _, path := range []string{"/shared", "/shared", "/shared", "/private", "/broken"} {
			s.Via(s.NonHolder(folder+path), scenario.HTTP1).Get(folder+path, sender...)
			s.AwaitNoFills()
		}
		s.Do(http.MethodPost, folder+"/form", strings.NewReader("a"))
		sent += 6
		awaitCounted(sent, s)
	})
	expectRow(t, rows, "path /shared", 3, 2, 1, 0, "uri-miss")
	expectRow(t, rows, "path /private", 1, 0, 1, 0, "private")
	expectRow(t, rows, "path /broken", 1, 0, 1, 1, "no-store")
	expectRow(t, rows, "path /form", 1, 0, 1, 0, "method")
	expectRow(t, rows, "client ", 5, 2, 3, 1, "")
	expectRow(t, rows, "agent ", 5, 2, 3, 1, "")
}

func TestTopCoversEveryRegionAndNamesOneThatIsCutOff(t *testing.T) {
	w, sent := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Edges: 2, Configure: trustingLoopback}), 0
	us, eu := w.In("us"), w.In("eu")
	rows := topAfter(t, eu, func(folder string, sender ...string) {
		w.Origin.Reply(folder+"/search", "found", "Cache-Control: no-store")
		for i := range 2 {
			us.Via(us.Edge(i), scenario.HTTP1).Get(folder+"/search?q="+strconv.Itoa(i), sender...)
			eu.Via(eu.Edge(i), scenario.HTTP1).Get(folder+"/search?q="+strconv.Itoa(i), sender...)
		}
		sent += 4
		awaitCounted(sent, us, eu)
	})
	expectRow(t, rows, "path /search", 4, 0, 4, 0, "no-store")
	expectRow(t, rows, "client ", 4, 0, 4, 0, "")

	w.Cut("eu")
	us.Await("the other region is named", func() bool {
		r := top.Ask(t.Context(), us.Cluster.Coordinator().Edges(), top.Query{})
		return r.Edges == 2 && len(r.Missing) == 1 && r.Missing[0].Region == "eu" && r.Missing[0].ID == ""
	})
}

func TestTopCountsARequestThroughAShieldOnce(t *testing.T) {
	w, sent := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Edges: 2, Configure: func(cfg *config.Config) {
		trustingLoopback(cfg)
		cfg.Shield = "us"
	}}), 0
	us, eu := w.In("us"), w.In("eu")
	rows := topAfter(t, eu, func(folder string, sender ...string) {
		for _, path := range []string{"/new", "/warm"} {
			w.Origin.Reply(folder+path, "body", fresh)
		}
		us.Get(folder + "/warm")
		us.AwaitNoFills()
		for _, path := range []string{"/new", "/warm"} {
			eu.Via(eu.NonHolder(folder+path), scenario.HTTP1).Get(folder+path, sender...)
		}
		sent += 3
		awaitCounted(sent, us, eu)
	})
	expectRow(t, rows, "path /new", 1, 0, 1, 0, "uri-miss")
	expectRow(t, rows, "path /warm", 2, 1, 1, 0, "uri-miss")
	expectRow(t, rows, "client ", 2, 1, 1, 0, "")
	expectRow(t, rows, "agent ", 2, 1, 1, 0, "")
}

func TestTopShowsNoSecretAndNoControlCharacter(t *testing.T) {
	s, sent := scenario.Start(t, scenario.Setup{}), 0
	rows := topAfter(t, s, func(folder string, _ ...string) {
		s.Origin.Reply(folder+"/me", "you", "Set-Cookie: hunter2=hunter2")
		s.Get(folder+"/me?page=2&access_token=hunter2&covey-expires=1&covey-signature=hunter2",
			"Cookie: hunter2=hunter2", "Authorization: Bearer hunter2", "User-Agent: \u009b2J\xff")
		sent++
		awaitCounted(sent, s)
	})
	if text := fmt.Sprint(rows); !strings.Contains(text, "agent %C2%9B2J%FF") ||
		strings.Contains(text, "hunter2") || !strings.Contains(text, "/me?page=2&access_token=***") {
		t.Error(text)
	}
}

func TestSiteMetricsFollowTheConfiguration(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{scenario.Host}, cfg.Origin...)
		cfg.AddSite([]string{"*.shops.test"}, cfg.Origin...)
		cfg.Origin = nil
	}})
	s.Origin.Reply("/a", "12345", fresh)
	s.Origin.Handle("/broken", scenario.Respond(http.StatusInternalServerError, ""))
	get := func(host, path string) {
		req := s.NewRequest(http.MethodGet, path, nil)
		req.Host = host
		s.Send(req).Finish()
		s.AwaitNoFills()
	}
	expect := func(site string, want ...float64) {
		t.Helper()
		s.Await(fmt.Sprint(site, " has ", want), func() bool {
			var got []float64
			for _, name := range []string{"requests", "response_bytes", "origin_requests", "origin_bytes", "errors"} {
				got = append(got, s.Metric("covey_site_"+name+"_total", "site="+site))
			}
			return slices.Equal(got, want)
		})
	}
	for _, host := range []string{"unknown.test", scenario.Host, scenario.Host, "a.shops.test", "b.shops.test"} {
		get(host, "/a")
	}
	get(scenario.Host, "/broken")
	expect(scenario.Host, 3, 10, 2, 5, 1)
	expect("*.shops.test", 2, 10, 2, 10, 0)
	s.Await("the sites' bytes add up", func() bool {
		own, all := s.Metric("covey_site_cached_bytes", "site="+scenario.Host, "tier=memory"), s.Metric("covey_site_cached_bytes", "tier=memory")
		return own > 0 && own < all && all == s.Metric("covey_memory_used_bytes")
	})

	next := *s.Edge(0).Config
	next.Sites = []config.Site{next.Sites[1], next.Sites[0]}
	next.Sites[0].Hosts = []string{"a.shops.test"}
	if err := s.Edge(0).Reload(&next); err != nil {
		t.Fatal(err)
	}
	get(scenario.Host, "/a")
	expect(scenario.Host, 4, 15, 2, 5, 1)
	expect("a.shops.test", 0, 0, 0, 0, 0)
	if all, moved := s.Metric("covey_site_requests_total"), s.Metric("covey_site_cached_bytes", "site=a.shops.test"); all != 4 || moved == 0 {
		t.Errorf("all sites have %v requests, and the new one has %v cached bytes", all, moved)
	}
}

func TestASitesBytesOnDiskAreEstimated(t *testing.T) {
	const size = 100_000
	l := startLibrary(t, 1, size, 64<<20)
	l.fill(0, 2)
	l.Await("the site has both objects on disk", func() bool {
		bytes := l.Metric("covey_site_cached_bytes", "site=*", "tier=disk")
		return bytes > 1.9*size && bytes < 2.1*size
	})
}
