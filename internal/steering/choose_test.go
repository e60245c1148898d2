package steering

import (
	"fmt"
	"testing"

	"github.com/covey-cdn/covey/api"
)

func TestQueryWaitsOnlyForRegionsThatItCouldName(t *testing.T) {
	ranking := []choice{{"eu", 12}, {"us", 16}, {"ap", 20}}
	for _, c := range []struct {
		ipv6     bool
		ap, want string
	}{
		{false, "192.0.2.3:443", "[192.0.2.1]/12 after asking [eu]"},
		{true, "192.0.2.3:443", "[192.0.2.1]/0 after asking []"}, // The responder gives an empty answer.
		{true, "[2001:db8::3]:443", "[2001:db8::3]/20 after asking [ap]"},
	} {
		var asked []string
		got := choose(ranking, c.ipv6, func(name string) candidate {
			public := []string{map[string]string{"eu": "192.0.2.1:443", "us": "192.0.2.2:443", "ap": c.ap}[name]}
			return candidate{known: &api.SteerResponse{Others: public}, ask: func() *api.SteerResponse {
				asked = append(asked, name)
				return &api.SteerResponse{Homes: public}
			}}
		})
		if text := fmt.Sprintf("%v/%d after asking %v", got.Addresses, got.Scope, asked); text != c.want {
			t.Errorf("got %s, want %s", text, c.want)
		}
	}
}
