package shield_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestADeadOrHungShieldIsBypassedAndThenUsedAgain(t *testing.T) {
	w := start(t, 1, func(cfg *config.Config) { cfg.RegionTimeout = 400 * time.Millisecond })
	for i, fault := range []struct{ begin, end func() }{
		{func() { w.Hang("eu") }, func() { w.Heal("eu") }},
		{func() { w.Kill("us") }, func() { w.Restart("us") }},
	} {
		fault.begin()
		for n := range 2 {
			path := fmt.Sprint("/", i, "/", n)
			w.Origin.Reply(path, "body", fresh)
			w.expectShield(w.eu.Get(path).Expect(200, "body").ExpectCache("stored"), "down")
		}
		fault.end()
		w.awaitShield(w.eu)
	}
}

func TestABodyThatBreaksOffIsFinishedFromTheOrigin(t *testing.T) {
	w := start(t, 1, nil)
	cases := []struct {
		fields []string
		again  http.HandlerFunc
		whole  bool
	}{
		{[]string{`Etag: "1"`, "Content-Length: 11"}, ok("first, last", fresh, `Etag: "1"`), true},
		{nil, ok("first, last", fresh), true},
		{[]string{`Etag: "1"`, "Content-Length: 11"}, ok("other, text", fresh, `Etag: "2"`), false},
		{nil, ok("other, text", fresh), false},
	}
	never := w.us.Barrier()
	var calls []*scenario.Call
	for i, c := range cases {
		w.Origin.Handle(fmt.Sprint("/", i), func(out http.ResponseWriter, _ *http.Request) {
			scenario.Begin(out, "first", append(c.fields, fresh)...)
			never.Wait()
		}, c.again)
		calls = append(calls, w.eu.Go(fmt.Sprint("/", i)).ExpectNext("first"))
	}
	w.Kill("us")
	for i, r := range scenario.FinishAll(calls...) {
		if path := fmt.Sprint("/", i); cases[i].whole {
			r.Expect(200, "first, last")
			w.eu.Get(path).Expect(200, "first, last").ExpectCache("hit")
		} else {
			r.ExpectBroken()
			w.eu.Get(path).Expect(200, "other, text").ExpectCache("!hit")
		}
	}
	if resumed := w.eu.Metric("covey_shield_resumed_total"); resumed != 2 {
		t.Errorf("counted %v resumed bodies", resumed)
	}
}

func TestAFailingOriginIsAskedOnceAndCoveredByAStaleCopy(t *testing.T) {
	w := start(t, 2, func(cfg *config.Config) {
		if cfg.OriginRetries, cfg.OriginPool = 0, 0; cfg.Region == "eu" {
			cfg.Rules = []config.Rule{{Path: []string{"/longer"}, TTL: 2 * time.Hour}}
		}
	})
	w.Origin.Handle("/broken", scenario.Die)
	w.expectShield(w.eu.Get("/broken").ExpectStatus(502), "error")
	w.Origin.ExpectCount("/broken", 1)

	for _, path := range []string{"/a", "/longer"} {
		w.Origin.Handle(path, ok("old", fresh, "Surrogate-Key: a"), scenario.Die)
		w.eu.Get(path)
		soft := byTag("a")
		soft.Soft = true
		w.purge(soft)
		w.eu.Get(path).Expect(200, "old")
		w.Origin.Reply(path, "new", fresh)
		w.eu.Get(path).Expect(200, "new") // The copy that stood in was not made fresh.
	}
}

func TestAFetchThatAStoppingShieldGivesUpGoesToTheOrigin(t *testing.T) {
	const fetches = 16
	w := start(t, 1, nil)
	never := w.us.Barrier()
	var calls []*scenario.Call
	for i := range fetches {
		w.Origin.Handle(fmt.Sprint("/", i), scenario.After(never, ok("late", fresh)), ok("body", fresh))
		calls = append(calls, w.eu.Go(fmt.Sprint("/", i)))
	}
	never.AwaitArrivals(fetches)
	_ = w.us.Cluster.KillEdge(w.us.Edge(0))
	for _, r := range scenario.FinishAll(calls...) {
		r.Expect(200, "body")
	}
}

// The fill is for a visitor without cookies. One who is signed in joins it from eu, and then its holder dies.
func TestASharedBodyIsNotFinishedWithOneUsersPage(t *testing.T) {
	w := start(t, 2, nil)
	never := w.us.Barrier()
	var paths []string
	var calls []*scenario.Call
	holder := w.us.Edge(0)
	// A call may reach the holder itself, or hop to it.
	for i := 0; len(paths) < 6; i++ {
		path := fmt.Sprint("/", i)
		if w.us.Holder(path) != holder {
			continue
		}
		personal := []string{"Cache-Control: private", "Vary: Cookie"}[len(paths)%2]
		w.Origin.Handle(path, func(out http.ResponseWriter, _ *http.Request) {
			scenario.Begin(out, "Hello ", fresh)
			never.Wait()
		}, func(out http.ResponseWriter, r *http.Request) {
			ok("Hello "+r.Header.Get("Cookie"), fresh, personal)(out, r)
		})
		w.us.Go(path).ExpectNext("Hello ")
		paths = append(paths, path)
		calls = append(calls, w.eu.Via(w.eu.Holder(path), scenario.HTTP1).Go(path, "Cookie: user=1").ExpectNext("Hello "))
	}
	_ = w.us.Cluster.KillEdge(holder)
	for i, r := range scenario.FinishAll(calls...) {
		r.ExpectBroken()
		w.eu.Get(paths[i]).Expect(200, "Hello ")
	}
}

func TestARegionAsksAnOriginThatItsShieldCannotReach(t *testing.T) {
	t.Parallel()
	w := world{t: t, World: scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Configure: func(cfg *config.Config) {
		if cfg.Shield = "us"; cfg.Region == "us" {
			// No connection can be made so soon.
			cfg.ConnectTimeout, cfg.OriginRetries = time.Nanosecond, 0
		}
	}})}
	w.Origin.Handle("*", ok("body", fresh))
	eu := w.In("eu")
	eu.Await("the shield refuses", func() bool {
		return shieldDid(eu.Get(fmt.Sprint("/", time.Now().UnixNano())).Expect(200, "body")) == "refused"
	})
}

func TestARequestCrossesOneLinkAtMost(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Configure: func(cfg *config.Config) {
		cfg.Shield = map[string]string{"eu": "us", "us": "ap", "ap": "ap"}[cfg.Region]
	}})
	w.Origin.Handle("*", ok("body", fresh))
	eu := w.In("eu")
	eu.Await("the shield refuses", func() bool {
		return shieldDid(eu.Get(fmt.Sprint("/", time.Now().UnixNano())).Expect(200, "body")) == "refused"
	})
	if crossed := w.In("ap").Metric("covey_requests_total", "from=region"); crossed != 0 {
		t.Errorf("%v requests went on to a third region", crossed)
	}
}

// The shield hears of eu's purges by its own connection, so hanging that one keeps it behind while fetches get through.
func TestAShieldThatLacksAPurgeAnswersFromNoCopyAndNoEarlierFill(t *testing.T) {
	for _, stage := range []string{"stored", "arriving"} {
		t.Run(stage, func(t *testing.T) {
			w := start(t, 2, nil)
			const tagged = "Surrogate-Key: a"
			origin := w.us.Barrier()
			w.Origin.Handle("/a", scenario.After(origin, ok("old", fresh, tagged)), ok("new", fresh, tagged))
			w.Origin.Reply("/witness", "body", fresh, tagged)
			witness := w.eu.Via(w.eu.Holder("/witness"), scenario.HTTP1)
			witness.Get("/witness")
			early := w.us.Go("/a")
			if origin.AwaitArrivals(1); stage == "stored" {
				origin.Open()
				early.Finish()
			}

			w.Way("us", "eu").Hang()
			purged := make(chan struct{})
			go func() {
				defer close(purged)
				w.purge(byTag("a"))
			}()
			// The edge that is to fetch /a must have had the purge.
			w.eu.Await("eu has applied the purge", func() bool { return w.eu.Metric("covey_cluster_purges_applied_total") >= 2 })
			witness.Get("/witness", "Cache-Control: only-if-cached").ExpectStatus(504)
			w.expectShield(w.eu.Get("/a").Expect(200, "new"), "behind")
			origin.Open()
			w.us.Get("/a").Expect(200, "old")

			w.Heal("us")
			<-purged
			for _, client := range w.clients("eu", "us") {
				client.Get("/a").Expect(200, "new")
			}
			w.awaitShield(w.eu)
		})
	}
}

func aFetchThatAPurgeOvertakesIsStoredNowhere(w world) {
	origin := w.us.Barrier()
	w.Origin.Handle("/overtaken", scenario.After(origin, ok("old", fresh, "Surrogate-Key: a")), ok("new", fresh))
	early := w.eu.Go("/overtaken")
	origin.AwaitArrivals(1)
	w.purge(byTag("a"))
	origin.Open()
	early.Finish().Expect(200, "old")
	for _, client := range w.clients("eu", "us") {
		client.Get("/overtaken").Expect(200, "new")
	}
}

func TestAWriterReadsItsWriteThoughTheShieldHasNotHeardOfIt(t *testing.T) {
	w := start(t, 2, nil)
	w.Origin.Handle("/a", ok("old", fresh), ok("written"), ok("new", fresh))
	w.eu.Get("/a").Expect(200, "old")
	w.Way("us", "eu").Hang()
	w.eu.Do(http.MethodPost, "/a", nil).Expect(200, "written")
	for _, client := range w.clients("eu") {
		client.Get("/a").Expect(200, "new")
	}
	w.us.Get("/a").Expect(200, "old")
}
