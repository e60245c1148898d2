package edge

import (
	"net/netip"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

func FuzzFindClient(f *testing.F) {
	f.Add("X-Forwarded-For", "192.0.2.1, unknown, 10.0.0.2:80", "HTTPS")
	f.Add("Forwarded", `for="[2001:db8::1]:4711";proto=ftp, for=10.0.0.2`, "")
	trusting := &settings{trustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	f.Fuzz(func(t *testing.T, name, value, scheme string) {
		fields := httpcache.Header{name: {value}, "X-Forwarded-Proto": {scheme}}
		q := request{settings: trusting, fields: fields, scheme: "http"}
		if q.findClient("203.0.113.7:1"); q.client != "203.0.113.7" || q.scheme != "http" {
			t.Errorf("a stranger passed for %s over %s", q.client, q.scheme)
		}
		q.findClient("10.0.0.1:1")
		if _, err := netip.ParseAddr(q.client); err != nil || q.scheme != "http" && q.scheme != "https" {
			t.Errorf("a proxy's fields gave the client %q and the scheme %q", q.client, q.scheme)
		}
	})
}
