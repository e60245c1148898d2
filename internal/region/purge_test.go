package region_test

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const (
	acknowledged   = api.RegionPurgeState_REGION_PURGE_STATE_ACKNOWLEDGED
	unacknowledged = api.RegionPurgeState_REGION_PURGE_STATE_UNACKNOWLEDGED
	absent         = api.RegionPurgeState_REGION_PURGE_STATE_ABSENT

	forAnHour = "Cache-Control: max-age=3600"
)

type purger interface {
	Purge(context.Context, *api.PurgeRequest) (*api.PurgeResponse, error)
}

func byURL(path string) *api.Purge {
	return &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte("http://" + scenario.Host + path)}
}

// purge returns the state of each region.
func purge(t testing.TB, through purger, p *api.Purge) map[string]api.RegionPurgeState {
	t.Helper()
	reply, err := through.Purge(t.Context(), &api.PurgeRequest{Purges: []*api.Purge{p}})
	if err != nil {
		t.Errorf("purging: %v", err)
	}
	states := map[string]api.RegionPurgeState{}
	for _, r := range reply.GetRegions() {
		states[r.Region] = r.State
	}
	return states
}

func metric(t *testing.T, from prometheus.Gatherer, name string) float64 {
	t.Helper()
	families, err := from.Gather()
	for _, f := range families {
		if f.GetName() == name {
			return f.Metric[0].GetCounter().GetValue() + f.Metric[0].GetGauge().GetValue()
		}
	}
	t.Fatalf("no metric %s: %v", name, err)
	return 0
}

func expectEverywhere(w *scenario.World, path, body string) {
	for _, name := range w.Names() {
		s := w.In(name)
		for _, e := range s.Cluster.Edges() {
			s.Via(e, scenario.HTTP1).Get(path).Expect(200, body)
		}
		s.AwaitNoFills()
	}
}

func awaitBody(s *scenario.Scenario, path, body string) {
	s.Await(path+" is "+body, func() bool { return s.Get(path).Body == body })
}

func withFolders(t testing.TB) func(*config.Config) {
	dir := t.TempDir()
	return func(cfg *config.Config) { cfg.DataDir, cfg.Disk = dir+"/"+cfg.Region, 16*config.MiB }
}

func TestAnyNodeAndDialectPurgesEveryRegionOnce(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Edges: 2, Configure: func(cfg *config.Config) {
		cfg.PurgeFrom = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	}})
	version := 0
	change := func() string {
		version++
		w.Origin.Reply("/a", fmt.Sprint(version), forAnHour, "Surrogate-Key: sale")
		return fmt.Sprint(version)
	}
	expectEverywhere(w, "/a", change())
	for _, name := range w.Names() {
		s := w.In(name)
		for _, node := range []purger{s.Cluster.Coordinator(), s.Edge(1)} {
			body := change()
			reply, err := node.Purge(t.Context(), &api.PurgeRequest{Purges: []*api.Purge{byURL("/a")}})
			if err != nil || reply.Region != name || len(reply.Regions) != 3 || slices.ContainsFunc(reply.Regions, func(r *api.RegionPurge) bool {
				return r.State != acknowledged || !slices.Equal(r.Acknowledged, []string{"e1", "e2"})
			}) {
				t.Fatalf("reply = %v, %v", reply, err)
			}
			expectEverywhere(w, "/a", body)
		}
		for _, request := range [][]string{{"PURGE", "/a"}, {"PURGEKEYS", "/", "xkey-purge: sale"}, {"BAN", "/", "X-Url: ^/a"}} {
			body := change()
			if got := s.Do(request[0], request[1], nil, request[2:]...); got.Status != http.StatusOK {
				t.Fatalf("%v: %d %s", request, got.Status, got.Body)
			}
			expectEverywhere(w, "/a", body)
		}
	}
	for _, name := range w.Names() {
		m := w.Region(name).Coordinator().Metrics
		if own, copied := metric(t, m, "covey_coordinator_purges_total"), metric(t, m, "covey_coordinator_region_purges_total"); own == 0 || copied != 2*own {
			t.Errorf("%s made %v purges as each region did, and copied %v", name, own, copied)
		}
	}
}

func TestRegionThatWasCutOffIsAbsentAndCatchesUp(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{})
	us, eu := w.In("us"), w.In("eu")
	for _, path := range []string{"/a", "/b", "/kept"} {
		w.Origin.Reply(path, "old", forAnHour)
		expectEverywhere(w, path, "old")
		w.Origin.Reply(path, "new", forAnHour)
	}
	w.Cut("eu")
	if got := purge(t, us.Edge(0), byURL("/a")); got["eu"] != absent || got["ap"] != acknowledged {
		t.Errorf("states = %v", got)
	}
	if got := purge(t, eu.Edge(0), byURL("/b")); got["eu"] != acknowledged || got["us"] != absent {
		t.Errorf("states = %v", got)
	}
	eu.Get("/a").Expect(200, "old")
	eu.Get("/b").Expect(200, "new")
	w.Heal("eu")
	w.AwaitLinked()
	expectEverywhere(w, "/a", "new")
	expectEverywhere(w, "/b", "new")
	expectEverywhere(w, "/kept", "old")
}

func TestLongAbsenceIsCaughtUpInParts(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}})
	us, eu := w.In("us"), w.In("eu")
	for _, path := range []string{"/first", "/last", "/kept"} {
		w.Origin.Reply(path, "old", forAnHour)
		expectEverywhere(w, path, "old")
		w.Origin.Reply(path, "new", forAnHour)
	}
	w.Cut("eu")
	purge(t, us.Edge(0), byURL("/first"))
	for i := range 30 { // These take three messages.
		purge(t, us.Edge(0), byURL(fmt.Sprint("/", i, strings.Repeat("x", 90<<10))))
	}
	purge(t, us.Edge(0), byURL("/last"))
	w.Heal("eu")
	w.AwaitLinked()
	eu.Get("/first").Expect(200, "new")
	eu.Get("/last").Expect(200, "new")
	awaitTrust(t, eu, "/kept")
	eu.Get("/kept").Expect(200, "old")
}

// awaitTrust waits until a copy need not be revalidated. Until then, explain leaves it out.
func awaitTrust(t *testing.T, s *scenario.Scenario, path string) {
	s.Await(path+" is trusted again", func() bool {
		got, _ := s.Edge(0).Explain(t.Context(), &api.ExplainRequest{Url: s.URL(path)})
		return len(got.GetCopies()) == 1
	})
}

func TestSilentRegionIsUnacknowledgedAndHoldsUpNoWriter(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Configure: func(cfg *config.Config) {
		cfg.PurgeTimeout, cfg.PurgeFrom = 300*time.Millisecond, []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	}})
	us := w.In("us")
	w.Origin.Reply("/a", "old", forAnHour)
	expectEverywhere(w, "/a", "old")
	w.Origin.Reply("/a", "new", forAnHour)
	w.Hang("eu")
	if got := us.Do("PURGE", "/other", nil); got.Status != http.StatusGatewayTimeout || !strings.Contains(got.Body, "region eu") {
		t.Errorf("an application's purge: %d %s", got.Status, got.Body)
	}
	if got := purge(t, us.Edge(0), byURL("/other")); got["eu"] != unacknowledged {
		t.Errorf("states = %v", got)
	}
	us.Do(http.MethodPost, "/a", nil).Expect(200, "new")
	us.Get("/a").Expect(200, "new")
	w.Heal("eu")
	awaitBody(w.In("eu"), "/a", "new")
}

func TestSilentRegionHoldsUpNoPurgeInAnother(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Configure: func(cfg *config.Config) {
		cfg.PurgeFrom = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
		cfg.PurgeTimeout, cfg.RegionTimeout = time.Hour, time.Hour
	}})
	us := w.In("us")
	us.Do("PURGE", "/other", nil)
	w.Hang("eu")
	var waiting []*scenario.Call
	for _, path := range []string{"/a", "/b"} {
		w.Origin.Reply(path, "old", forAnHour)
		us.Get(path)
		w.Origin.Reply(path, "new", forAnHour)
		waiting = append(waiting, us.Send(us.NewRequest("PURGE", path, nil)))
		awaitBody(us, path, "new")
	}
	w.Heal("eu")
	for _, got := range scenario.FinishAll(waiting...) {
		if got.Status != http.StatusOK {
			t.Errorf("a purge ended with %d %s", got.Status, got.Body)
		}
	}
}

func TestWriteThatNeedsNoMessageReachesARegionThatCachesItsURL(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Edges: 2})
	us, eu := w.In("us"), w.In("eu")
	w.Origin.Reply("/a", "0", forAnHour)
	withheld := func() float64 { return us.Metric("covey_cluster_invalidations_withheld_total") }
	us.Await("writes are withheld", func() bool { return us.Do(http.MethodPost, "/a", nil).Status == http.StatusOK && withheld() > 0 })
	for _, body := range []string{"1", "2", "3"} {
		eu.Get("/a")
		eu.AwaitNoFills()
		w.Origin.Reply("/a", body, forAnHour)
		before := withheld()
		if us.Do(http.MethodPost, "/a", nil); withheld() == before {
			t.Fatal("the write was not withheld")
		}
		// Left to its region's own pace, it would be logged after a minute.
		began := time.Now()
		if awaitBody(eu, "/a", body); time.Since(began) > 50*time.Second {
			t.Error("the write was logged at leisure")
		}
	}
}

func TestLeaseBoundsARegionThatIsCutOff(t *testing.T) {
	t.Parallel()
	const lease = 2 * time.Second
	w := scenario.StartWorld(t, scenario.WorldSetup{Configure: func(cfg *config.Config) { cfg.PurgeLease, cfg.Shield = lease, "ap" }})
	eu := w.In("eu")
	for _, path := range []string{"/a", "/kept"} {
		w.Origin.Reply(path, "old", forAnHour)
		expectEverywhere(w, path, "old")
		w.Origin.Reply(path, "new", forAnHour)
	}
	w.Cut("us")
	purge(t, w.In("us").Edge(0), byURL("/a"))
	awaitBody(eu, "/a", "new")
	w.Heal("us")
	// A copy outlives the lease again only if that is being renewed.
	eu.Await("the lease is renewed", func() bool {
		age, _ := strconv.Atoi(eu.Get("/kept").Header.Get("Age"))
		return age >= int(lease.Seconds())
	})
}

func TestRegionThatReturnsRevalidatesUntilItHasCaughtUp(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Configure: withFolders(t)})
	eu := w.In("eu")
	for _, path := range []string{"/a", "/b", "/kept"} {
		w.Origin.Reply(path, "old", forAnHour)
		eu.Get(path)
		w.Origin.Reply(path, "new", forAnHour)
	}
	eu.Await("the copies are on disk", func() bool { return eu.Metric("covey_disk_entries") == 3 })
	if err := eu.Cluster.DrainEdge(t.Context(), eu.Edge(0)); err != nil {
		t.Fatal(err)
	}
	w.Kill("eu")
	purge(t, w.In("us").Edge(0), byURL("/a"))
	purge(t, w.In("us").Edge(0), byURL("/b"))
	w.Cut("eu")
	eu = w.Restart("eu")
	eu.Get("/a").Expect(200, "new")
	w.Heal("eu")
	w.AwaitLinked()
	eu.Get("/b").Expect(200, "new")
	awaitTrust(t, eu, "/kept")
	eu.Get("/kept").Expect(200, "old")
}

func TestWhatALogCannotTellCostsTheCache(t *testing.T) {
	restart := func(t *testing.T, w *scenario.World) {
		_ = w.Region("us").KillCoordinator()
		if err := w.Region("us").StartCoordinator(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	purgeMany := func(t *testing.T, s *scenario.Scenario) {
		for i := range 8 {
			purge(t, s.Edge(0), byURL(fmt.Sprint("/other", i)))
		}
	}
	for name, c := range map[string]struct {
		durable bool
		happen  func(*testing.T, *scenario.World)
		want    string
	}{
		"it has moved on": {want: "new", happen: func(t *testing.T, w *scenario.World) {
			w.Cut("us", "eu")
			purgeMany(t, w.In("us"))
		}},
		"it has moved on with other regions' purges only": {durable: true, want: "old", happen: func(t *testing.T, w *scenario.World) {
			w.Cut("us", "eu")
			purgeMany(t, w.In("ap"))
			restart(t, w)
			purge(t, w.Region("us").Coordinator(), byURL("/other"))
		}},
		"it was lost in a crash": {want: "new", happen: restart},
		"it outlived a crash":    {durable: true, want: "old", happen: restart},
		"it ended with a shutdown": {want: "old", happen: func(t *testing.T, w *scenario.World) {
			_ = w.Region("us").Coordinator().Drain(t.Context())
			restart(t, w)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			folders := withFolders(t)
			w := scenario.StartWorld(t, scenario.WorldSetup{Configure: func(cfg *config.Config) {
				if cfg.Region == "us" {
					cfg.PurgeLogRecords = 4
				}
				if c.durable {
					folders(cfg)
				}
			}})
			eu := w.In("eu")
			purge(t, w.In("us").Edge(0), byURL("/other"))
			w.Origin.Reply("/a", "old", forAnHour)
			eu.Get("/a")
			eu.AwaitNoFills()
			w.Origin.Reply("/a", "new", forAnHour)
			c.happen(t, w)
			w.Heal("us")
			w.AwaitLinked()
			if got := purge(t, w.Region("us").Coordinator(), byURL("/last")); got["eu"] != acknowledged {
				t.Errorf("states = %v", got)
			}
			eu.Get("/a").Expect(200, c.want)
		})
	}
}

func TestLostLogHasOtherRegionsRevalidateEvenAfterARestart(t *testing.T) {
	t.Parallel()
	folders := withFolders(t)
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Configure: func(cfg *config.Config) {
		if cfg.Region == "eu" {
			folders(cfg)
		}
	}})
	eu := w.In("eu")
	// A soft purge would let the old body be served once more.
	const mayBeStale = "Cache-Control: max-age=3600, stale-while-revalidate=3600"
	for _, path := range []string{"/a", "/b"} {
		w.Origin.Reply(path, "old", mayBeStale)
		eu.Get(path)
		w.Origin.Reply(path, "new", mayBeStale)
	}
	w.Origin.Handle("/kept", scenario.Respond(http.StatusOK, "kept", forAnHour, `Etag: "1"`), scenario.Respond(http.StatusNotModified, "", forAnHour, `Etag: "1"`))
	eu.Get("/kept")
	eu.Await("the copies are on disk", func() bool { return eu.Metric("covey_disk_entries") == 3 })
	w.Cut("eu")
	purge(t, w.In("us").Edge(0), byURL("/a"))
	purge(t, w.In("us").Edge(0), byURL("/b"))
	w.Kill("us")
	w.Restart("us")
	w.Heal("eu")
	w.AwaitLinked()
	eu.Get("/a").Expect(200, "new")
	eu.Get("/kept").Expect(200, "kept")
	awaitTrust(t, eu, "/kept")
	w.Origin.ExpectCount("/kept", 2)

	w.Origin.Reply("/later", "later", forAnHour)
	eu.Get("/later")
	eu.Await("the later copy is on disk", func() bool { return eu.Metric("covey_disk_entries") == 4 })
	if err := eu.Cluster.DrainEdge(t.Context(), eu.Edge(0)); err != nil {
		t.Fatal(err)
	}
	w.Kill("eu")
	eu = w.Restart("eu")
	w.AwaitLinked()
	awaitTrust(t, eu, "/later")
	eu.Get("/b").Expect(200, "new")
}

func TestStatusAndExplainShowEveryRegionFromAnyNode(t *testing.T) {
	t.Parallel()
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu", "ap", "sa"}, Configure: func(cfg *config.Config) {
		if cfg.Shield = "us"; cfg.Region == "eu" {
			cfg.Compress, cfg.MaxFills = false, 100
		}
	}})
	us := w.In("us")
	w.Origin.Reply("/a", "hello", forAnHour)
	us.Get("/a")
	us.AwaitNoFills()
	w.Kill("sa")
	for _, node := range []interface {
		Status(context.Context, *api.StatusRequest) (*api.StatusResponse, error)
		Explain(context.Context, *api.ExplainRequest) (*api.ExplainResponse, error)
	}{us.Edge(0), w.Region("eu").Coordinator(), w.In("ap").Edge(0)} {
		status, err := node.Status(t.Context(), new(api.StatusRequest))
		var got []string
		for _, r := range status.GetRegions() {
			got = append(got, fmt.Sprint(r.Name, " ", len(r.Status.GetEdges()), len(r.Status.GetFollowing()), r.Differences, r.Error != ""))
		}
		if want := []string{"us 1 3 [] false", "eu 1 3 [compress] false", "ap 1 3 [] false", "sa 0 0 [] true"}; !slices.Equal(got, want) {
			t.Errorf("status = %q, %v", got, err)
		}
		explanation, err := node.Explain(t.Context(), &api.ExplainRequest{Url: us.URL("/a")})
		got = nil
		for _, r := range explanation.GetRegions() {
			got = append(got, fmt.Sprint(r.Name, " ", len(r.Explanation.GetCopies()), r.Shield, r.Error != ""))
		}
		if want := []string{"us 1 true false", "eu 0 false false", "ap 0 false false", "sa 0 false true"}; !slices.Equal(got, want) {
			t.Errorf("explanation = %q, %v", got, err)
		}
	}
}
