package edge

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

// Whatever the form of a target, the next hop gets the same URL, passes it on unchanged, and a purge finds it.
func FuzzTarget(f *testing.F) {
	f.Add("//a%2Fb|é/..?%zz")
	f.Add("http://a.test:80?b=/c")
	f.Fuzz(func(t *testing.T, sent string) {
		parsed, err := url.ParseRequestURI(sent)
		if err != nil {
			return
		}
		target := originForm(&http.Request{RequestURI: sent, URL: parsed})
		if !validTarget(http.MethodGet, target) {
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
