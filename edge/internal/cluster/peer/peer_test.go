package peer

import (
	"net/http"
	"testing"
)

func TestAnotherRegionGetsNothingFromAHolderThatKnowsNoTerms(t *testing.T) {
	for _, c := range []struct {
		terms, field string
		refused      bool
	}{{"", "Age", false}, {"CgA", "Age", true}, {"CgA", AgeField, false}, {"CgA", AccountField, false}} {
		response := http.Header{"Cache-Status": {"covey/a; hit"}, c.field: {"1"}}
		if got := (Hop{Terms: c.terms}).Refused(response); got != c.refused {
			t.Errorf("with the terms %q, a response with %s is refused: %t", c.terms, c.field, got)
		}
	}
}
