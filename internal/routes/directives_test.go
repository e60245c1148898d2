package routes

import (
	"slices"
	"strings"
	"testing"
)

// Whatever is not a directive must stay, in order, for the signature to cover.
func FuzzDirectives(f *testing.F) {
	f.Add("a=1&_HLS_msn=5&_HLS_msn=6&_HLS_skip=YES&_HLS_x=1")
	f.Fuzz(func(t *testing.T, query string) {
		rest, directives := cutDirectives("/v.m3u8?" + query)
		want := strings.Split(query, "&")
		for pair := range strings.SplitSeq(directives, "&") {
			if directives == "" {
				break
			}
			i := slices.Index(want, pair)
			if i < 0 || !strings.HasPrefix(pair, "_HLS_") || strings.ContainsAny(pair, ";#/?\n") {
				t.Fatalf("%q was cut from %q", pair, query)
			}
			want = slices.Delete(want, i, i+1)
		}
		if _, kept, _ := strings.Cut(rest, "?"); kept != strings.Join(want, "&") {
			t.Errorf("%q of %q was kept", kept, query)
		}
	})
}
