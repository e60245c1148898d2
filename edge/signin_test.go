package edge_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// signingInConnections is an origin that knows a user by the connection: NTLM takes two steps, and Negotiate one.
func signingInConnections() http.HandlerFunc {
	var challenged, users sync.Map
	return func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if token == "hello" {
			challenged.Store(r.RemoteAddr, true)
			scenario.Respond(401, "go on", "WWW-Authenticate: NTLM challenge")(w, r)
			return
		}
		if _, awaited := challenged.LoadAndDelete(r.RemoteAddr); awaited && token != "" || strings.EqualFold(scheme, "Negotiate") {
			users.Store(r.RemoteAddr, token)
		}
		if user, known := users.Load(r.RemoteAddr); known {
			okWith("inbox of "+user.(string), "Cache-Control: private")(w, r)
		} else {
			scenario.Respond(401, "who?", "WWW-Authenticate: Negotiate", "WWW-Authenticate: NTLM")(w, r)
		}
	}
}

func TestASignedInConnectionCarriesNobodyElsesRequests(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/inbox", signingInConnections())
		stranger := s.Via(s.Holder("/inbox"), scenario.HTTP1)
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			s.Do(method, "/inbox", nil, "Authorization: NTLM hello").Expect(401, "go on")
			stranger.Get("/inbox", "Authorization: NTLM mallory").Expect(401, "who?")
			s.Do(method, "/inbox", nil, "Authorization: NTLM alice").Expect(200, "inbox of alice")
			stranger.Get("/inbox").Expect(401, "who?")
			s.Get("/inbox").Expect(401, "who?") // A balancer may have put another user on this connection.
		}
		s.Get("/inbox", "Authorization: negotiate bob").Expect(200, "inbox of bob")
		stranger.Get("/inbox").Expect(401, "who?")
		s.Get("/inbox").Expect(401, "who?")
	})
}

func TestASignInStaysWithOneOfSeveralOrigins(t *testing.T) {
	t.Parallel()
	other := scenario.NewOrigin(t)
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.Origin, cfg.Balance = append(cfg.Origin, other.Address()), config.BalanceLeastRequests
	}})
	s.Origin.Handle("/inbox", signingInConnections())
	other.Handle("/inbox", signingInConnections())
	s.Get("/inbox", "Authorization: NTLM hello").Expect(401, "go on")
	s.Get("/inbox", "Authorization: NTLM alice").Expect(200, "inbox of alice")
}

func TestASignInDoesNotShareAnHTTP2Connection(t *testing.T) {
	t.Parallel()
	origin := httptest.NewUnstartedServer(signingInConnections())
	origin.Config.Protocols = new(http.Protocols)
	origin.Config.Protocols.SetUnencryptedHTTP2(true)
	origin.Start()
	t.Cleanup(origin.Close)
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.Origin = []config.Origin{{Scheme: "h2c", Host: origin.Listener.Addr().String()}}
	}})
	s.Get("/inbox").Expect(401, "who?")
	s.Get("/inbox", "Authorization: Negotiate bob").Expect(200, "inbox of bob")
	s.Get("/inbox").Expect(401, "who?")
}
