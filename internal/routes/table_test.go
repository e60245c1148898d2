package routes

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

const (
	newSecret = "the new key, long enough"
	oldSecret = "the old key, long enough"
	stranger  = "192.0.2.1"
)

var noon = time.Unix(1_800_000_000, 0)

// tableOf compiles a site's settings, written as the inside of a YAML flow mapping.
func tableOf(t testing.TB, site string) *Table {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{"new.key": newSecret, "old.key": oldSecret, "covey.yaml": "sites: {hosts: ['*'], " + site + "}"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cfg, err := (&config.Source{File: filepath.Join(dir, "covey.yaml")}).Load()
	if err != nil {
		t.Fatal(err)
	}
	table, err := New(cfg.Matcher().Site("a"), Options{Limiter: sync.OnceValue(NewLimiter), HTTPSPort: func() string { return "8443" }, Clock: func() time.Time { return noon }})
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func get(target, client string) *Request {
	return &Request{Method: "GET", Scheme: "https", Host: "a.test", Target: target, Client: client}
}

func decide(table *Table, r *Request) Verdict {
	v := table.Judge(r)
	Spend(0, &v)
	return v
}

const tenRoutes = `origins: o, routes: [
  {path: /api/*, origins: api, rewrite: /v2/*},
  {path: /img*, rewrite: /pictures/*},
  {path: /u/*/posts/*.html, rewrite: '/show?user=*&post=*'},
  {path: /old/*, redirect: /new/*},
  {path: /go/*, redirect: 'https://bücher.example/*?from=a#top', redirect_status: 302},
  {path: /static/*, origins: 'http://bucket/site'},
  {path: [/admin/*, /api/admin/*, /old/secret, '*.sql'], allow: [10.0.0.0/8, '2001:db8::/32'], deny: 10.9.0.0/16},
  {path: /login, rate_limit: 5/m},
  {path: /videos/*, signed_with: [new.key, old.key]},
  {deny: 198.51.100.0/24, rate_limit: 1000000000/s}]`

func TestGuardsCoverEverySpellingOfAPath(t *testing.T) {
	table := tableOf(t, tenRoutes)
	for want, targets := range map[Action][]string{
		Denied: {
			"/admin/", "/admin", "/admin?x", "/ADMIN/x", "/%61dmin/x", "/admin%2Fx", "//admin/x", "/./admin/x", "/x/../admin/x",
			"/x/%2e%2e/admin/x", "/x/..%2fadmin/x", "/admin/../x", "/x/..;/admin/x", "/admin;a=b/x", `/x\..\admin\x`, "/%2561dmin/x",
			"//host/admin/x", "/a.sql/", "/a.sql%00.png", "/a.sql;.png", "/api/admin/x", "/old/secret", "/admin/" + strings.Repeat("x", 999),
		},
		Malformed: {"/a%2Fb/../admin/x", "/x//../../y", "/x/../admin/%2e%2e/y"},
		Pass:      {"/", "/administrator", "/x/admin/", "/x?/admin/", "/a%2Fb", "/x/../y", "/a;b", "/100%", "/.git", "*"},
	} {
		for _, target := range targets {
			if got := decide(table, get(target, stranger)).Action; got != want {
				t.Errorf("%s: action %d, want %d", target, got, want)
			}
		}
	}
}

func TestAddressLists(t *testing.T) {
	table := tableOf(t, tenRoutes)
	for client, want := range map[string]Action{
		"10.0.0.0": Pass, "10.255.255.255": Pass, "::ffff:10.1.1.1": Pass, "2001:db8::1%eth0": Pass,
		"10.9.1.1": Denied, "11.0.0.0": Denied, "9.255.255.255": Denied, "::1": Denied, "": Denied,
	} {
		if got := decide(table, get("/admin/", client)).Action; got != want {
			t.Errorf("%q: action %d, want %d", client, got, want)
		}
	}
	nested := newNetworks([]netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("10.0.0.0/8")})
	if !nested.contain(netip.MustParseAddr("10.2.0.0")) {
		t.Error("a narrow network hides the wide one around it")
	}
}

func TestRewritesStayWithinTheirFolder(t *testing.T) {
	table := tableOf(t, tenRoutes)
	for target, want := range map[string]string{
		"/api/a%2Fb//c?x=1&y":    "/v2/a%2Fb//c?x=1&y",
		"/%61pi/x":               "/v2/x",
		"/x/../api/a%20b%3F":     "/v2/a%20b%3F",
		"/api/../x":              "/api/../x", // for the site's own origin
		"/u/a&b/posts/1.html?c":  "/show?user=a%26b&post=1&c",
		"/static/a/../b":         "/static/b",
		"/img../secret":          "",
		"/api/..;/secret":        "",
		"/api/%252e%252e/secret": "",
		`/static/..\..\x`:        "",
	} {
		if got, safe := table.Destination(target).OriginTarget(target); safe != (want != "") || safe && got != want {
			t.Errorf("%s becomes %s (%v), want %q", target, got, safe, want)
		}
	}
}

func TestRedirects(t *testing.T) {
	routes, apex := tableOf(t, tenRoutes), tableOf(t, "redirect: a.example")
	upward, secure := tableOf(t, "origins: o, routes: {path: /en*, redirect: /*}"), tableOf(t, "origins: o, redirect_https: true")
	for _, c := range []struct {
		table         *Table
		request, want string
	}{
		{routes, "GET a /old/a%2Fb?x=%20&y", "301 /new/a%2Fb?x=%20&y"},
		{routes, "POST a /old/", "308 /new/"},
		{routes, `GET a /old/%0d%0a"<é>`, "301 /new/%0d%0a%22%3C%C3%A9%3E"},
		{routes, "GET a /go/x?y", "302 https://xn--bcher-kva.example/x?from=a&y#top"},
		{upward, "GET a /en//evil.example", "301 /evil.example"},
		{upward, `GET a /en\evil.example`, "301 /%5Cevil.example"},
		{apex, "GET www.a /@evil.example/?q", "301 https://a.example/@evil.example/?q"},
		{apex, "GET www.a /.well-known/acme-challenge/token", "0 "},
		{secure, "GET a.test /x?y", "301 https://a.test/x?y"},
		{secure, "PUT [::1]:8080 //x", "308 https://[::1]:8443//x"},
		{secure, "GET evil.example:.a.test:80 /", "0 "},
		{secure, "GET a /.well-known/acme-challenge/token", "0 "},
		{secure, "GET a /.well-known/acme-challenge/../../x", "301 https://a/.well-known/acme-challenge/../../x"},
	} {
		parts := strings.Fields(c.request)
		v := decide(c.table, &Request{Method: parts[0], Scheme: "http", Host: parts[1], Target: parts[2], Client: stranger})
		if got := fmt.Sprint(v.Status, " ", v.Location); got != c.want {
			t.Errorf("%s: got %s, want %s", c.request, got, c.want)
		}
	}
}

func signed(t testing.TB, text string, secret config.Secret, life time.Duration) string {
	t.Helper()
	link, err := ParseLink(text)
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimPrefix(link.Sign(secret, noon.Add(life)), link.Scheme+"://"+link.Host)
}

func TestSignedURLs(t *testing.T) {
	table := tableOf(t, tenRoutes)
	const film = "https://A.test:8443/videos/é 1.mp4?q=hd"
	good := signed(t, film, newSecret, time.Second)
	// As the manual tells an application to do it.
	mac := hmac.New(sha256.New, []byte(newSecret))
	mac.Write([]byte("a.test/videos/a?covey-expires=1800000001"))
	for target, want := range map[string]Action{
		good:                                  Pass,
		signed(t, film, oldSecret, time.Hour): Pass,
		signed(t, "http://a.test"+good, newSecret, time.Hour):                              Pass,
		fmt.Sprintf("/videos/a?covey-expires=1800000001&covey-signature=%x", mac.Sum(nil)): Pass,
		signed(t, film, newSecret, 0):                                                      Expired,
		signed(t, film, "a key that is not listed", time.Hour):                             BadSignature,
		signed(t, "https://b.test/videos/a", newSecret, time.Hour):                         BadSignature,
		strings.Replace(good, "hd", "4k", 1):                                               BadSignature,
		strings.Replace(good, "1.mp4", "2.mp4", 1):                                         BadSignature,
		strings.Replace(good, "expires=1", "expires=2", 1):                                 BadSignature,
		good + "&q=4k": BadSignature,
		"/videos/a":    BadSignature,
	} {
		if v := decide(table, get(target, stranger)); v.Action != want || strings.Contains(v.Target, "covey-") {
			t.Errorf("%s: action %d for %s, want %d", target, v.Action, v.Target, want)
		}
	}
	if got := table.Unsigned(good); got != "/videos/%C3%A9%201.mp4?q=hd" {
		t.Errorf("the object's name has %s", got)
	}
}

func TestRateLimits(t *testing.T) {
	table := tableOf(t, "origins: o, routes: [{rate_limit: 4/h}, {rate_limit: 4/h}, {path: /login, rate_limit: 2/m}]")
	for i, c := range []struct {
		target, client string
		at, wait       time.Duration
	}{
		{"/login", "2001:db8::1", 0, 0},
		{"/Login/", "2001:db8::2", 0, 0},
		{"/login", "2001:db8::3", 0, 30 * time.Second},
		{"/login", "2001:db8:0:1::1", 0, 0},
		{"/login", "2001:db8::1", 29 * time.Second, time.Second},
		{"/login", "2001:db8::1", 30 * time.Second, 0},
		{"/", "2001:db8::1", time.Minute, 0}, // The refused requests have cost nothing.
		{"/", "2001:db8::1", time.Minute, 14 * time.Minute},
	} {
		v := table.Judge(get(c.target, c.client))
		if Spend(c.at, &v); v.RetryAfter != c.wait || (v.Action == Limited) != (c.wait > 0) {
			t.Errorf("request %d: action %d and a wait of %s, want %s", i, v.Action, v.RetryAfter, c.wait)
		}
	}
}

func TestRequestsAreCountedTogetherOrNotAtAllAndOnlyOnce(t *testing.T) {
	table := tableOf(t, "origins: o, routes: {rate_limit: 3/m}")
	judged := func(n int) (verdicts []*Verdict) {
		for range n {
			verdicts = append(verdicts, new(table.Judge(get("/", stranger))))
		}
		return verdicts
	}
	if Spend(0, judged(4)...) {
		t.Error("four requests have passed a limit of three")
	}
	three := judged(3)
	for range 2 {
		if !Spend(0, three...) {
			t.Error("refused or repeated requests have been counted")
		}
	}
	if Spend(0, judged(1)...) {
		t.Error("requests that passed together have not all been counted")
	}
}

func TestACrowdNeitherFreesAHeavyUserNorIsShutOut(t *testing.T) {
	table := tableOf(t, "origins: o, routes: {rate_limit: 2/m}")
	decide(table, get("/", stranger))
	decide(table, get("/", stranger))
	client := netip.MustParseAddr("10.0.0.0")
	for range 3 * limiterSets * limiterWays {
		if client = client.Next(); decide(table, get("/", client.String())).Action != Pass {
			t.Fatalf("the first request of %s was refused", client)
		}
	}
	if decide(table, get("/", stranger)).Action != Limited {
		t.Error("the heavy user was forgotten")
	}
}

func TestPassingAllocatesNothing(t *testing.T) {
	table := tableOf(t, tenRoutes)
	for _, target := range []string{"/assets/App.js?v=1", "/api/caf%C3%A9", "/admin/x"} {
		r := get(target, "10.0.0.1")
		if n := testing.AllocsPerRun(20, func() { decide(table, r) }); n > 0 || decide(table, r).Action != Pass {
			t.Errorf("%s: %v allocations", target, n)
		}
	}
}

func BenchmarkTenRoutes(b *testing.B) {
	table := tableOf(b, tenRoutes)
	for name, target := range map[string]string{"plain": "/assets/js/app.3f9a1c.js", "signed": signed(b, "http://a.test/videos/a.mp4", newSecret, time.Hour)} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for r := get(target, stranger); b.Loop(); {
				decide(table, r)
			}
		})
	}
}

// FuzzTarget holds the routes to the standard library's reading of a path.
func FuzzTarget(f *testing.F) {
	table := tableOf(f, strings.Replace(tenRoutes, "/new/*", "/*", 1))
	for _, seed := range []string{"x/../admin/", "old//a", "api/%2e%2e/x?y", "img./", "videos/?covey-expires=1&covey-signature=", "u/a/posts/.html"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		target := "/" + rest
		read := func(target string) string {
			decoded, _ := url.PathUnescape(pathOf(target))
			return path.Clean(decoded) + "/"
		}
		switch v := decide(table, get(target, stranger)); v.Action {
		case Redirect:
			local := strings.HasPrefix(v.Location, "/") && !strings.HasPrefix(v.Location, "//")
			if !local && !strings.HasPrefix(v.Location, "https://xn--bcher-kva.example/") || strings.ContainsAny(v.Location, "\\\r\n\t <\"") {
				t.Errorf("%q redirects to %q", target, v.Location)
			}
		case Pass:
			asked, safe := table.Destination(target).OriginTarget(v.Target)
			if strings.HasPrefix(read(target), "/admin/") || strings.HasPrefix(read(target), "/videos/") {
				t.Errorf("%q passes its guard", target)
			}
			if safe && v.Route == "/api/*" && read(asked) != "./" && !strings.HasPrefix(read(asked), "/v2/") {
				t.Errorf("%q is rewritten to %q", target, asked)
			}
		}
	})
}
