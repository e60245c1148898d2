package edge_test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const idField = "X-Request-Id"

var madeID = regexp.MustCompile(`^[0-9a-f]{32}$`)

func echoingID(fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(idField, r.Header.Get(idField))
		okWith("body", fields...)(w, r)
	}
}

func TestRequestIDGoesToTheOriginAndBackToItsClientAlone(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		b := s.Barrier()
		s.Origin.Handle("/shared", scenario.After(b, echoingID(fresh)))
		leader := s.Go("/shared", idField+": first-1")
		b.AwaitArrivals(1)
		waiter := s.Go("/shared", idField+": second-2")
		s.AwaitWaiters(1)
		b.Open()
		leader.Finish().ExpectHeader(idField, "first-1")
		waiter.Finish().ExpectCache("collapsed").ExpectHeader(idField, "")
		s.AwaitNoFills()
		s.Get("/shared").ExpectCache("hit").ExpectHeader(idField, "")
		expectField(t, lastRequest(t, s, "/shared"), idField, "first-1")

		s.Origin.Handle("/own", echoingID("Cache-Control: no-store"))
		s.Origin.Handle("/confirmed", echoingID("Cache-Control: no-cache", `Etag: "1"`), scenario.Respond(http.StatusNotModified, "", `Etag: "1"`, idField+": the-origins"))
		s.Origin.Handle("/varied", echoingID(fresh, "Vary: x-request-id"))
		s.Origin.Handle("/dead", scenario.Die)
		seen := map[string]bool{}
		for _, c := range [][]string{
			{"/own"}, {"/own", idField + ": a b"}, {"/own", idField + ": " + strings.Repeat("x", 129)}, {"/own", idField + ": a", idField + ": b"},
			{"/confirmed"}, {"/confirmed"}, {"/varied"}, {"/varied"}, {"/dead"},
		} {
			id := s.Get(c[0], c[1:]...).Header.Get(idField)
			if !madeID.MatchString(id) || seen[id] {
				t.Errorf("%q: the response has the ID %q, want a new one", c, id)
			}
			seen[id] = true
			expectField(t, lastRequest(t, s, c[0]), idField, id)
			s.AwaitNoFills()
		}
	})
}

// awaitLogged returns an access log's lines by their User-Agent, once it has these.
func awaitLogged(s *scenario.Scenario, path string, agents ...string) map[string]admin.Request {
	lines := map[string]admin.Request{}
	s.Await("the log has every line", func() bool {
		text, _ := os.ReadFile(path)
		for line := range strings.Lines(string(text)) {
			// Tail must not lose a field that the log has.
			decoder, r := json.NewDecoder(strings.NewReader(line)), admin.Request{}
			if decoder.DisallowUnknownFields(); decoder.Decode(&r) == nil {
				lines[r.UserAgent] = r
			}
		}
		return !slices.ContainsFunc(agents, func(agent string) bool { return lines[agent].Outcome == "" })
	})
	return lines
}

func TestAccessLogTellsWhatTheHolderAndTheOriginDid(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "access.log")
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement, cfg.AccessLog = "url-hash", path }})
	s.Origin.Reply("/search", "found", "Cache-Control: no-store")
	s.Origin.Reply("/a", "a", fresh)
	const trace = "4bf92f3577b34da6a3ce929d0e0e4736"
	id := s.Via(s.NonHolder("/search"), scenario.HTTP1).Get("/search", "User-Agent: search", "Traceparent: 00-"+trace+"-00f067aa0ba902b7-01").Header.Get(idField)
	s.Via(s.Holder("/a"), scenario.HTTP1).Get("/a", "User-Agent: miss", idField+": mine")
	s.AwaitNoFills()
	s.Via(s.NonHolder("/a"), scenario.HTTP1).Get("/a", "User-Agent: hit", "Traceparent: nonsense")

	b := s.Barrier()
	s.Origin.Handle("/slow", scenario.After(b, okWith("late", fresh)))
	left := s.Via(s.NonHolder("/slow"), scenario.HTTP1).Go("/slow", "User-Agent: left")
	b.AwaitArrivals(1)
	left.HangUp()

	lines := awaitLogged(s, path, "search", "miss", "hit", "left")
	b.Open()
	origin := s.Origin.Address().String()
	for agent, want := range map[string][7]string{
		"search": {"peer", s.Holder("/search").ID(), "pass", origin, "no-store", id, trace},
		"left":   {"abandoned", s.Holder("/slow").ID(), "abandoned", "", "uri-miss", "", ""},
		"miss":   {"miss", "", "", origin, "uri-miss", "mine", ""},
		"hit":    {"peer", s.Holder("/a").ID(), "hit", "", "", "", ""},
	} {
		r := lines[agent]
		if got := [7]string{r.Outcome, r.Holder, r.HolderOutcome, r.Origin, r.Reason, r.RequestID, r.TraceID}; got != want || (r.OriginMS > 0) != (r.Origin != "") {
			t.Errorf("%s: logged %q in %v ms, want %q", agent, got, r.OriginMS, want)
		}
	}
}

func TestRequestIDAndAccountComeBackFromTheShield(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "access.log")
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Edges: 2, Configure: func(cfg *config.Config) {
		cfg.Shield, cfg.Placement, cfg.AccessLog = "us", "url-hash", path
	}})
	w.Origin.Handle("/a", echoingID(fresh))
	us, eu := w.In("us"), w.In("eu")
	id := eu.Via(eu.NonHolder("/a"), scenario.HTTP1).Get("/a", "User-Agent: first").Header.Get(idField)
	expectField(t, lastRequest(t, eu, "/a"), idField, id)
	for _, s := range []*scenario.Scenario{eu, us} {
		s.AwaitNoFills()
		s.Via(s.Holder("/a"), scenario.HTTP1).Get("/a").ExpectCache("hit").ExpectHeader(idField, "")
	}
	r := awaitLogged(eu, path, "first")["first"]
	if got, want := [5]string{r.HolderOutcome, r.Shield, r.ShieldOutcome, r.Origin, r.RequestID}, [5]string{"miss", "us", "miss", w.Origin.Address().String(), id}; got != want || id == "" {
		t.Errorf("logged %q, want %q", got, want)
	}
}
