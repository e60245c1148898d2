package origin

import (
	"net/http"
	"strings"
	"testing"
)

// Mapping an address must never make it lead to another host.
func FuzzMove(f *testing.F) {
	for _, seed := range []string{"http://app.internal/app//a", "/app/\\a", "//APP.internal:80?a", "0; url='/app/a'", "</app>; rel=a", "a=1; Path=/app; Domain=app.internal"} {
		f.Add(seed, true)
	}
	f.Fuzz(func(t *testing.T, line string, prefixed bool) {
		m := Move{Host: "site.test", originHost: "app.internal"}
		if prefixed {
			m.Private = "/app"
		}
		h := http.Header{"Location": {line}, "Refresh": {line}, "Link": {line}, "Set-Cookie": {line}}
		m.Undo(h)
		to := h.Get("Location")
		local := strings.HasPrefix(to, "/") && !strings.HasPrefix(to, "//") && !strings.HasPrefix(to, `/\`)
		if _, rest, _ := strings.Cut(strings.ToLower(to), "//"); to != line && !local && !strings.HasPrefix(rest, "site.test/") {
			t.Errorf("%q became %q", line, to)
		}
	})
}
