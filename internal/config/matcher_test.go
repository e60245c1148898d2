package config

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestSitePrefersExactThenLongestWildcard(t *testing.T) {
	cfg := Default()
	for _, host := range []string{"www.example.com", "*.example.com", "*.eu.example.com", "[::1]"} {
		cfg.AddSite([]string{host}, Origin{Scheme: "http", Host: "origin"})
	}
	m := cfg.Matcher()
	for host, want := range map[string]string{
		"www.example.com": "www.example.com", "WWW.Example.com.:8443": "www.example.com",
		"a.b.example.com": "*.example.com", "a.eu.example.com": "*.eu.example.com", "[::1]:80": "[::1]",
		"example.com": "", ".example.com": "", "notexample.com": "", "": "",
	} {
		got := ""
		if site := m.Site(host); site != nil {
			got = site.Hosts[0]
		}
		if got != want {
			t.Errorf("Site(%q) = %q, want %q", host, got, want)
		}
	}
	cfg.Origin = []Origin{{Scheme: "http", Host: "fallback"}}
	if site := cfg.Matcher().Site("example.org"); site == nil || site.Origins[0].Host != "fallback" {
		t.Errorf("an unclaimed host went to %v", site)
	}
}

func TestHostOfManyLabelsFindsItsWildcard(t *testing.T) {
	cfg := Default()
	for letter := 'a'; letter <= 'z'; letter++ { // enough for the map to hash its keys
		cfg.AddSite([]string{"*." + string(letter) + ".test"})
	}
	if site := cfg.Matcher().Site(strings.Repeat("x.", 1<<23) + "q.test"); site == nil || site.Hosts[0] != "*.q.test" {
		t.Errorf("got %v", site)
	}
}

func ruledMatcher() *Matcher {
	cfg := Default()
	cfg.Rules = []Rule{{Path: []string{"*.css"}, TTL: time.Minute}}
	cfg.AddSite([]string{"*.example.com"}, Origin{Scheme: "http", Host: "origin"}).Rules = []Rule{
		{Path: []string{"/admin/*"}, Bypass: true},
		{Path: []string{"/static/*", "/café"}, TTL: time.Hour},
	}
	return cfg.Matcher()
}

func TestRuleIsFirstMatchOnTheDecodedPath(t *testing.T) {
	site := ruledMatcher().Site("www.example.com")
	for _, c := range []struct {
		path   string
		ttl    time.Duration
		bypass bool
	}{
		{"/", 0, false},
		{"/static/a/b.css", time.Hour, false},
		{"/b.css", time.Minute, false},
		{"/caf%C3%A9", time.Hour, false},
		{"/static/.hidden//x", time.Hour, false},
		{"/%61dmin/users", 0, true},
		{"//admin/users", 0, true},
		{"/static/../account", 0, true},
		{"/account/..%2fstatic/x", 0, true},
		{"/static/%zz", 0, true},
	} {
		if rule := site.Rule(c.path); rule.TTL != c.ttl || rule.Bypass != c.bypass {
			t.Errorf("Rule(%q) has ttl %v and bypass %v, want %v and %v", c.path, rule.TTL, rule.Bypass, c.ttl, c.bypass)
		}
	}
}

func TestMatchingDoesNotAllocate(t *testing.T) {
	m := ruledMatcher()
	if n := testing.AllocsPerRun(10, func() { m.Site("www.example.com:8080").Rule("/a/b.css").Query("v=1") }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestQuery(t *testing.T) {
	for _, c := range []struct {
		rule      Rule
		raw, want string
	}{
		{Rule{}, "b=1&&a=2", "b=1&&a=2"},
		{Rule{IgnoreQuery: []string{"*"}}, "b=1&a", ""},
		{Rule{IgnoreQuery: []string{"utm_*"}}, "utm_source=x&id=1&utm%5Fterm=y", "id=1"},
		{Rule{KeyQuery: []string{"id"}}, "x=1&%69d=2", "%69d=2"},
		{Rule{SortQuery: true}, "b=2&a=9&b=1", "a=9&b=2&b=1"},
	} {
		if got := c.rule.Query(c.raw); got != c.want {
			t.Errorf("Query(%q) = %q, want %q", c.raw, got, c.want)
		}
	}
}

func TestBypassedBy(t *testing.T) {
	rule := Rule{BypassCookies: []string{"session*"}}
	if !rule.BypassedBy("lang=en; session_id=1") || rule.BypassedBy("lang=session") || rule.BypassedBy("") {
		t.Error("only a cookie's name may select it")
	}
	rule = Rule{BypassCookieValues: []string{"mode=edit*"}}
	for cookies, want := range map[string]bool{"a=1; mode=editor": true, "mode=view": false, "a=mode=edit": false, "": false} {
		if rule.BypassedBy(cookies) != want {
			t.Errorf("%s is bypassed: %v", cookies, !want)
		}
	}
}

func TestMatchAgreesWithRegexp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringMatching(`[ab*]{0,6}`).Draw(t, "pattern")
		s := rapid.StringMatching(`[ab]{0,6}`).Draw(t, "s")
		want := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$").MatchString(s)
		if match(pattern, s) != want {
			t.Fatalf("match = %v", !want)
		}
	})
}
