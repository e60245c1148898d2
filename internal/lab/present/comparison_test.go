package present

import (
	"strings"
	"testing"
)

func TestTheVerdictTellsLossesAsWellAsGains(t *testing.T) {
	live := func(placement string, origin, originBytes, hops float64) Live {
		r := Live{Placement: placement}
		r.OriginRatio, r.ByteOriginRatio, r.HopRatio = origin, originBytes, hops
		return r
	}
	var text strings.Builder
	if err := WriteComparison(&text, []Live{live("url-hash", 0.4, 0.2, 0.8), live("cooccur", 0.1, 0.3, 0.8), live("replicate", 0, 0.6, 0)}); err != nil {
		t.Fatal(err)
	}
	const want = `
Covey against url-hash: 75% fewer origin requests, 50% more origin bytes, as many hops.
Covey against replicate: more origin requests, 50% fewer origin bytes, a hop on 80% of requests.
`
	if !strings.HasSuffix(text.String(), want) {
		t.Errorf("got:\n%s", &text)
	}
}
