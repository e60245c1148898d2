package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/config"
)

// guard decides who may use the admin port. On loopback without a token, the
// stranger to keep out is a web page open in the operator's browser.
type guard struct {
	token config.Secret
	hosts []string
}

func newGuard(cfg *config.Config) *guard {
	g := &guard{token: cfg.AdminToken}
	for _, host := range slices.Concat(cfg.AdminHosts, []string{"localhost", cfg.Admin}) {
		g.hosts = append(g.hosts, hostname(host))
	}
	return g
}

func hostname(hostport string) string {
	return strings.ToLower(strings.TrimSuffix((&url.URL{Host: hostport}).Hostname(), "."))
}

// public guards what holds no data: the dashboard's own files.
func (g *guard) public(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A page that rebinds its own name to our address cannot know the token.
		if !g.knownHost(r.Host) && !g.hasToken(r) {
			writeError(w, http.StatusForbidden, "unknown host name: use an IP address, send the admin token, or list the name in admin_hosts")
			return
		}
		next.ServeHTTP(w, r)
	})
}

// private guards data and actions.
func (g *guard) private(next http.Handler) http.Handler {
	return g.public(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case crossSite(r):
			writeError(w, http.StatusForbidden, "cross-site requests are refused")
		case g.token != "" && !g.hasToken(r):
			w.Header().Set("WWW-Authenticate", `Bearer realm="covey"`)
			writeError(w, http.StatusUnauthorized, "the admin token is missing or wrong")
		default:
			next.ServeHTTP(w, r)
		}
	}))
}

func (g *guard) knownHost(hostport string) bool {
	host := hostname(hostport)
	_, err := netip.ParseAddr(host)
	return err == nil || slices.Contains(g.hosts, host)
}

func (g *guard) hasToken(r *http.Request) bool {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	// Digests, so that the time taken shows nothing of the token's length.
	want, got := sha256.Sum256([]byte(g.token)), sha256.Sum256([]byte(strings.TrimSpace(given)))
	return g.token != "" && strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(want[:], got[:]) == 1
}

// crossSite is stricter than http.CrossOriginProtection, which lets GET through.
func crossSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin := r.Header.Get("Origin")
	return origin != "" && origin != "http://"+r.Host && origin != "https://"+r.Host
}

func withSafetyHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
