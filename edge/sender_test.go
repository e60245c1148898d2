package edge_test

import (
	"testing"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestAClientCannotUnsayWhatItsProxySaid(t *testing.T) {
	t.Parallel()
	setup := scenario.Setup{Configure: routed(t, "purge_from: 127.0.0.0/8\nroutes: {path: /staff, allow: 127.0.0.0/8}")}
	scenario.EachRoute(t, setup, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/staff", "staff", fresh)
		s.Get("/staff", "X-Forwarded-For: 127.0.0.9", "Forwarded: for=127.0.0.9").Expect(200, "staff")
		s.AwaitNoFills()
		disguises := [][]string{
			{`X-Forwarded-For: ", 192.0.2.1`},
			{`X-Forwarded-For: "127.0.0.9`, outsider},
			{"X-Forwarded-For: 127.0.0.9, unknown"},
			{`Forwarded: for="127.0.0.9, for=192.0.2.1`},
			{`Forwarded: for=192.0.2.1;host="a;for=127.0.0.9"`},
			{"Forwarded: for=192.0.2.1;host=a;for=127.0.0.9"},
			{"Forwarded: for=127.0.0.9, proto=http"},
			{"Forwarded: for=192.0.2.1", "X-Forwarded-For: 127.0.0.9"},
			{"Forwarded: for=192.0.2.1", "X-Forwarded-For: "},
			{"Forwarded: for=127.0.0.9", outsider},
		}
		if s.Protocol == scenario.HTTP1 {
			disguises = append(disguises, []string{outsider, "Connection: x-forwarded-for"}, []string{"Forwarded: for=192.0.2.1", "Connection: Forwarded"})
			s.Get("/open", outsider, "X-Forwarded-Proto: https", "Via: 1.1 a", "X-Hop: 1", "Connection: X-Forwarded-Proto, Via, X-Hop")
			got := lastRequest(t, s, "/open")
			expectField(t, got, "X-Forwarded-Proto", "https")
			expectField(t, got, "X-Hop", "")
			if via := got.Header.Get("Via"); via != "1.1 a" {
				t.Errorf("Via begins with %q", via)
			}
		}
		for _, fields := range disguises {
			if get, purge := s.Get("/staff", fields...), s.Do("PURGE", "/staff", nil, fields...); get.Status != 403 || purge.Status != 403 {
				t.Errorf("%q: GET got %d, and PURGE %d", fields, get.Status, purge.Status)
			}
		}
	})
}
