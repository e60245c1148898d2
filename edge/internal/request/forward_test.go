package request

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

func FuzzFindClient(f *testing.F) {
	f.Add("X-Forwarded-For", "192.0.2.1, unknown, 10.0.0.2:80", "HTTPS")
	f.Add("Forwarded", `for="[2001:db8::1]:4711";proto=ftp, for=10.0.0.2`, "")
	trusting := &Settings{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	f.Fuzz(func(t *testing.T, name, value, scheme string) {
		fields := httpcache.Header{name: {value}, "X-Forwarded-Proto": {scheme}}
		q := Request{Settings: trusting, Fields: fields, Scheme: "http"}
		if q.findClient("203.0.113.7:1"); q.Client != "203.0.113.7" || q.Scheme != "http" {
			t.Errorf("a stranger passed for %s over %s", q.Client, q.Scheme)
		}
		for field, said := range map[string]string{"X-Forwarded-For": "192.0.2.9", "Forwarded": `for=192.0.2.9;host="a,for=10.0.0.3"`} {
			appended := Request{Settings: trusting, Fields: httpcache.Header{field: {value, said}}}
			if appended.findClient("10.0.0.1:1"); appended.Client != "192.0.2.9" {
				t.Errorf("%s: %q hid the client behind %s", field, value, appended.Client)
			}
		}
		q.findClient("10.0.0.1:1")
		if _, err := netip.ParseAddr(q.Client); err != nil || q.Scheme != "http" && q.Scheme != "https" {
			t.Errorf("a proxy's fields gave the client %q and the scheme %q", q.Client, q.Scheme)
		}
	})
}

// Whatever the form of a target, the next hop gets the same URL, passes it on unchanged, and a purge finds it.
func FuzzTarget(f *testing.F) {
	f.Add("//a%2Fb|é/..?%zz")
	f.Add("http://a.test:80?b=/c")
	f.Fuzz(func(t *testing.T, sent string) {
		parsed, err := url.ParseRequestURI(sent)
		if err != nil {
			return
		}
		target := OriginForm(&http.Request{RequestURI: sent, URL: parsed})
		if !ValidTarget(http.MethodGet, target) {
			return
		}
		next := verbatimURL(target).RequestURI()
		if next != target && !strings.HasPrefix(target, "//") || verbatimURL(next).RequestURI() != next {
			t.Errorf("%q is passed on as %q", target, next)
		}
		if store.Normal("a.test"+next) != store.Normal(placement.Name("https://A.test:443"+target)) {
			t.Errorf("a purge of %q misses %q", target, next)
		}
	})
}
