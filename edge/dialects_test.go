package edge_test

import (
	"bufio"
	"cmp"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}

// twoSites lets the test purge site.test and its alias, and not other.test.
func twoSites(cfg *config.Config) {
	cfg.AddSite([]string{scenario.Host, "*.alias.test"}, cfg.Origin...).PurgeFrom = loopback
	cfg.AddSite([]string{"other.test", "other.alias.test"}, cfg.Origin...).PurgeFrom = []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}
	cfg.Origin = nil
}

// purgeVerbatim sends a request line and fields as they are, which Go's client will not do for a pattern.
func purgeVerbatim(t *testing.T, addr, request string) int {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	orFail(t, err)
	defer conn.Close()
	line, fields, _ := strings.Cut(request+"\n", "\n")
	if !strings.Contains("\n"+fields, "\nHost:") {
		fields += "Host: " + scenario.Host + "\n"
	}
	fmt.Fprint(conn, strings.ReplaceAll(line+" HTTP/1.1\n"+fields+"\n", "\n", "\r\n"))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	orFail(t, err)
	defer resp.Body.Close()
	return resp.StatusCode
}

func TestEachDialectPurgesWhatItNamesAndNothingMore(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 3, Configure: twoSites})
	objects := map[string][]string{
		"/":                 {"Cache-Tags: node:1 node_list"},
		"/blog/":            {"Purge-Cache-Tags: node:12 config:system.site"},
		"/blog/post":        {"X-Magento-Tags: cat_p_1,cat_c_2", "Content-Type: text/html"},
		"/blog/logo.png":    {"X-Magento-Tags: cat_p_12", "Content-Type: image/png"},
		"/blogger":          {"X-Cache-Tags: a,b"},
		"/en/blog/post":     {"xkey: b c"},
		"/post-sitemap.xml": {"Cache-Tags: /books/1,/books"},
		"/books/12":         {"Surrogate-Key: /books/12"},
	}
	var all []string
	for path, fields := range objects {
		s.Origin.Reply(path, path, append(fields, "Cache-Control: max-age=600")...)
		all = append(all, path)
	}
	slices.Sort(all)
	everything := strings.Join(all, " ")
	// misses loads each object, and returns those that were not fresh in the cache.
	misses := func(host string) string {
		var missed []string
		for _, path := range all {
			r := s.Get(path, "Host: "+host).Expect(200, path)
			if name, _, _ := strings.Cut(objects[path][0], ":"); !r.ExpectHeader(name, "").HasCache("hit") {
				missed = append(missed, path)
			}
			s.AwaitNoFills()
		}
		return strings.Join(missed, " ")
	}
	hosts := []string{scenario.Host, "www.alias.test", "other.test", "other.alias.test"}
	for _, host := range hosts {
		misses(host)
	}
	const cache = "\nHost: 127.0.0.1:6081"
	for i, c := range []struct {
		client, request, purged string
		wholeSite               bool
	}{
		{"Proxy Cache Purge", "PURGE /blog/\nX-Purge-Method: default", "/blog/", false},
		{"Proxy Cache Purge", "PURGE /blog/.*\nX-Purge-Method: regex", "/blog/ /blog/logo.png /blog/post", false},
		{"W3 Total Cache", "PURGE /.*", everything, false},
		{"W3 Total Cache", `PURGE /([a-z0-9_\-]*?)sitemap([a-z0-9_\-]*)?\.(xml|xsl|html?)(\.gz)?`, "/post-sitemap.xml", false},
		{"nginx-helper", "GET /purge/blogger", "/blogger", false},
		{"MediaWiki", "PURGE http://site.test/blog/post", "/blog/post", false},
		{"Drupal", "BAN /\nCache-Tags: node:1|node:3" + cache, "/", true},
		{"Drupal", "BAN /\nPurge-Cache-Tags: config:system.site", "/blog/", true},
		{"Drupal", "URIBAN /blog/logo.png", "/blog/logo.png", false},
		{"Magento", "PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cat_c(,|$))" + cache, "/blog/post", true},
		{"Magento", "PURGE /\nX-Magento-Tags-Pattern: .*" + cache, everything, true},
		{"FOSHttpCache", "BAN /\nX-Host: .*\nX-Url: .*\nX-Content-Type: .*\nX-Cache-Tags: (^|,)(a|z)(,|$)", "/blogger", true},
		{"FOSHttpCache", "BAN /\nX-Host: ^(site.test)$\nX-Url: /blog/.*\nX-Content-Type: text/html", "/blog/post", false},
		{"FOSHttpCache", "BAN /\nX-Host: test$\nX-Url: /post$", "/blog/post /en/blog/post", true},
		{"FOSHttpCache", "PURGEKEYS /\nxkey-purge: c z" + cache, "/en/blog/post", true},
		{"FOSHttpCache", "PURGEKEYS /\nxkey-softpurge: b", "/blogger /en/blog/post", true},
		{"API Platform", "BAN /\nApiPlatform-Ban-Regex: (/books/1|/authors)($|\\,)" + cache, "/post-sitemap.xml", true},
		{"API Platform", "PURGE /\nSurrogate-Key: /books/12, /authors" + cache, "/books/12", true},
		{"Shopware", "PURGE /\nxkey: a c" + cache, "/blogger /en/blog/post", true},
		{"Shopware", "BAN /" + cache, everything, true},
		{"FOSHttpCache", "PURGE /\nClear-Cache: true" + cache, everything, true},
		{"FOSHttpCache", "PURGETAGS /\nX-Cache-Tags: a,z" + cache, "/blogger", true},
		{"FOSHttpCache", "PURGE /purge/blogger", "/blogger", false},
		{"a traced application", "PURGE /\nx-datadog-tags: _dd.p.dm=-0\nOt-Baggage-Tag: a", "/", false},
		{"Shopware", "PURGE /blog/" + cache, "/blog/", true},
	} {
		if status := purgeVerbatim(t, s.Edge(i%3).Addrs().HTTP, c.request); status != 200 {
			t.Errorf("%s: %q got %d", c.client, c.request, status)
		}
		for _, host := range hosts {
			want := ""
			if host == scenario.Host || host == "www.alias.test" && c.wholeSite {
				want = c.purged
			}
			if got := misses(host); got != want {
				t.Errorf("%s: %q purged [%s] of %s, want [%s]", c.client, c.request, got, host, want)
			}
		}
	}
}

func TestAPurgeSentToTheCachesAddressReachesASiteOfAllHosts(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.PurgeFrom = loopback }})
	s.Origin.Reply("/a", "a", fresh)
	s.Get("/a")
	for _, request := range []string{"BAN /", "PURGE /a", "PURGE /.*", "BAN /a"} {
		s.AwaitNoFills()
		if status := purgeVerbatim(t, s.Edge(0).Addrs().HTTP, request+"\nHost: 127.0.0.1:6081"); status != 200 || s.Get("/a").HasCache("hit") {
			t.Errorf("%s got %d, or left the copy", request, status)
		}
	}
}

func TestASoftPurgeByRequestKeepsTheBody(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: twoSites})
	// The 304 repeats only one of the two fields with tags.
	s.Origin.Handle("/a", okWith("a", "xkey: k", `Cache-Groups: "g"`, `Etag: "1"`, "Cache-Control: max-age=600"),
		scenario.Respond(304, "", `Cache-Groups: "g"`, `Etag: "1"`))
	s.Get("/a")
	for range 2 {
		s.AwaitNoFills()
		s.Do("PURGEKEYS", "/", nil, "xkey-softpurge: k").ExpectStatus(200)
		s.Get("/a").Expect(200, "a").ExpectCache("fwd-status=304")
	}
}

func TestOnlyListedSendersPurge(t *testing.T) {
	for _, c := range []struct {
		name      string
		trusted   bool
		from      string
		forwarded string
		status    int
	}{
		{"listed", false, "127.0.0.0/8", "", 200},
		{"a stranger", false, "192.0.2.1/32", "", 403},
		{"a stranger who claims a listed address", false, "192.0.2.1/32", "X-Forwarded-For: 192.0.2.1", 403},
		{"listed, behind a trusted proxy", true, "192.0.2.1/32", "X-Forwarded-For: 192.0.2.1", 200},
		{"a stranger behind a listed proxy", true, "127.0.0.0/8", "X-Forwarded-For: 192.0.2.1", 403},
		{"a stranger behind a listed proxy that is not trusted", false, "127.0.0.0/8", "X-Forwarded-For: 192.0.2.1", 403},
		{"no setting", false, "", "", http.StatusTeapot},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
				if c.from != "" {
					cfg.PurgeFrom = []netip.Prefix{netip.MustParsePrefix(c.from)}
				}
				if c.trusted {
					cfg.TrustedProxies = loopback
				}
			}})
			s.Origin.Handle("/a", okWith("a", "Cache-Control: max-age=600"), scenario.Respond(http.StatusTeapot, ""))
			s.Get("/a")
			s.AwaitNoFills()
			s.Do("PURGE", "/a", nil, cmp.Or(c.forwarded, "Dnt: 1")).ExpectStatus(c.status)
			if hit := s.Get("/a").HasCache("hit"); hit == (c.status == 200) {
				t.Errorf("afterwards it is a hit: %v", hit)
			}
		})
	}
}

func TestACachedPathDoesNotHideAPurgeByGet(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: twoSites})
	s.Origin.Reply("/purge/a", "a page", "Cache-Control: max-age=600")
	s.Get("/purge/a", "X-Forwarded-For: 192.0.2.9").Expect(200, "a page")
	s.AwaitNoFills()
	s.Get("/purge/a").ExpectStatus(200).ExpectCache("detail=purge")
}

func TestAPurgeThatIsNotDoneSaysWhy(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: twoSites})
	if r := s.Do("BAN", "/", nil, "Cache-Tags: node:.*").ExpectStatus(400); !strings.Contains(r.Body, "Cache-Tags") {
		t.Errorf("the reason is %q", r.Body)
	}
	orFail(t, s.Cluster.KillCoordinator())
	s.Do("PURGE", "/a", nil).ExpectStatus(503)
}

func TestSixteenKiBOfTagsAreAllKept(t *testing.T) {
	scenario.EachRoute(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.PurgeFrom = loopback }}, func(_ *testing.T, s *scenario.Scenario) {
		var tags strings.Builder
		for i := 0; tags.Len() < 16<<10; i++ {
			fmt.Fprint(&tags, "node:", i, " ")
		}
		s.Origin.Reply("/a", "a", "Cache-Control: max-age=600", "Cache-Tags: "+tags.String()+"last")
		s.Get("/a").ExpectHeader("Cache-Tags", "")
		s.AwaitNoFills()
		s.Get("/a").ExpectCache("hit").ExpectHeader("Cache-Tags", "")
		s.Do("BAN", "/", nil, "Cache-Tags: last").ExpectStatus(200)
		s.Get("/a").ExpectCache("!hit")
	})
}

func TestAWriteInvalidatesGroupsOnItsOwnHost(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Reply("/a", "a", "Cache-Control: max-age=600", `Cache-Groups: "news, today";p=1, "b"`)
	s.Origin.Reply("/b", "b", "Cache-Control: max-age=600", `Cache-Groups: "news"`)
	s.Origin.Reply("/write", "done", `Cache-Group-Invalidation: "news, today"`)
	s.Get("/a")
	s.Get("/a", "Host: other.test")
	s.Get("/b").ExpectHeader("Cache-Groups", `"news"`)
	s.AwaitNoFills()
	s.Get("/write")
	s.Get("/a").ExpectCache("hit")
	s.Via(s.NonHolder("/a"), scenario.HTTP1).Do("POST", "/write", nil).Expect(200, "done")
	s.Get("/a").ExpectCache("!hit")
	s.Get("/a", "Host: other.test").ExpectCache("hit")
	s.Get("/b").ExpectCache("hit")
}
