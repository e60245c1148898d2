package region_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// A catalogue is objects whose bodies are numbers that only go up.
type catalogue []atomic.Int64

func (catalogue) path(i int) string { return fmt.Sprintf("/%d/item", i) }

func newCatalogue(w *scenario.World, objects int) catalogue {
	c := make(catalogue, objects)
	w.Origin.Handle("*", func(out http.ResponseWriter, r *http.Request) {
		i, _ := strconv.Atoi(strings.Split(r.URL.Path, "/")[1])
		scenario.Respond(http.StatusOK, fmt.Sprint(c[i].Load()), forAnHour, fmt.Sprint("Surrogate-Key: tag", i))(out, r)
	})
	return c
}

func (c catalogue) read(t testing.TB, client *scenario.Client, i int) int64 {
	got := client.Get(c.path(i))
	version, err := strconv.ParseInt(got.Body, 10, 64)
	if got.Status != http.StatusOK || err != nil {
		t.Errorf("a request failed: %d %q %v", got.Status, got.Body, got.Err)
	}
	return version
}

// purgeOfAnyKind covers one object. Those that cover all are rarer, since they would hide the faults of the others.
func (c catalogue) purgeOfAnyKind(random *rand.Rand, i int) *api.Purge {
	name := scenario.Host + c.path(i)
	kinds := []*api.Purge{
		byURL(c.path(i)),
		{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte(name)},
		{Kind: api.PurgeKind_PURGE_KIND_PREFIX, Value: []byte(strings.TrimSuffix(name, "item"))},
		{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: fmt.Append(nil, "tag", i)},
		{Kind: api.PurgeKind_PURGE_KIND_ALL, Filter: &api.PurgeFilter{TargetPattern: "^" + c.path(i)}},
	}
	if random.IntN(20) == 0 {
		kinds = []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_SITE, Value: []byte(scenario.Host)}, {Kind: api.PurgeKind_PURGE_KIND_ALL}}
	}
	p := kinds[random.IntN(len(kinds))]
	p.Soft, p.Refresh = random.IntN(5) == 0, random.IntN(10) == 0
	return p
}

func clientsOf(s *scenario.Scenario) (clients []*scenario.Client) {
	for _, e := range s.Cluster.Edges() {
		clients = append(clients, s.Via(e, scenario.HTTP1))
	}
	return clients
}

// racePurges has every edge fetch the objects without pause, while each is changed and purged from all regions.
func racePurges(t *testing.T, purges, objects int, roundTrip time.Duration) {
	w := scenario.StartWorld(t, scenario.WorldSetup{Edges: 2, RoundTrip: roundTrip, Configure: func(cfg *config.Config) { cfg.Shield = "us" }})
	// Purges from eu then reach ap, and ap's fetches the shield, before the purges do.
	w.Way("us", "eu").SetRoundTrip(3 * roundTrip)
	c, purged := newCatalogue(w, objects), make([]atomic.Int64, objects)
	var clients []*scenario.Client
	for _, name := range w.Names() {
		clients = append(clients, clientsOf(w.In(name))...)
	}
	check := func(client *scenario.Client, i int) {
		if least, got := purged[i].Load(), c.read(t, client, i); got < least {
			t.Errorf("%s is at version %d after the purge of %d was acknowledged", c.path(i), got, least)
		}
	}
	ctx, stop := context.WithCancel(t.Context())
	var readers, purgers sync.WaitGroup
	for _, client := range clients {
		readers.Go(func() {
			for ctx.Err() == nil && !t.Failed() {
				check(client, rand.IntN(objects))
			}
		})
	}
	for i := range objects {
		purgers.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for n := 0; n < purges/objects && !t.Failed(); n++ {
				version := c[i].Add(1)
				for name, state := range purge(t, w.Region(w.Names()[random.IntN(3)]).Edges()[random.IntN(2)], c.purgeOfAnyKind(random, i)) {
					if state != acknowledged {
						t.Errorf("%s is %v", name, state)
					}
				}
				purged[i].Store(version)
				check(clients[random.IntN(len(clients))], i)
			}
		})
	}
	purgers.Wait()
	stop()
	readers.Wait()
	for i := range objects {
		for _, client := range clients {
			check(client, i)
		}
	}
}

func TestPurgesOfEveryKindRaceWithFetches(t *testing.T) { racePurges(t, 240, 8, 6*time.Millisecond) }

// faults is a world that a seeded sequence of faults, purges and writes befalls.
type faults struct {
	*scenario.World
	t       *testing.T
	random  *rand.Rand
	objects catalogue
	// least has, by region, the version below which each object must not be served.
	least map[string][]int64
}

func (f *faults) running() []string {
	return slices.DeleteFunc(f.Names(), func(name string) bool { return f.Region(name) == nil })
}

func (f *faults) befall() {
	pair := f.random.Perm(3)
	a, b := f.Names()[pair[0]], f.Names()[pair[1]]
	switch c, fault := f.Region(a), f.random.IntN(7); {
	case c == nil:
		f.t.Log("restart", a)
		f.Restart(a)
	case c.Coordinator() == nil:
		f.t.Log("start the coordinator of", a)
		if err := c.StartCoordinator(f.t.Context()); err != nil {
			f.t.Fatal(err)
		}
	case fault == 0:
		f.t.Log("cut", a, "from", b)
		f.Cut(a, b)
	case fault == 1:
		f.t.Log("cut", a, "from all")
		f.Cut(a)
	case fault == 2:
		f.t.Log("hang", a, "towards", b)
		f.Way(a, b).Hang()
	case fault == 3:
		f.t.Log("kill", a)
		f.Kill(a)
	case fault == 4:
		f.t.Log("kill the coordinator of", a)
		_ = c.KillCoordinator()
	default:
		f.t.Log("heal", a)
		f.Heal(a)
	}
}

func (f *faults) change() {
	name, i, write := f.Names()[f.random.IntN(3)], f.random.IntN(len(f.objects)), f.random.IntN(4) == 0
	p := f.objects.purgeOfAnyKind(f.random, i)
	if c := f.Region(name); c == nil || c.Coordinator() == nil {
		return
	}
	s, version := f.In(name), f.objects[i].Add(1)
	if write {
		logged := func() float64 { return metric(f.t, s.Cluster.Coordinator().Metrics, "covey_coordinator_purges_total") }
		before := logged()
		s.Do(http.MethodPost, f.objects.path(i), nil).Expect(200, fmt.Sprint(version))
		f.least[name][i] = version
		f.check()
		s.Await("the write is logged, so that a crash cannot lose it", func() bool { return logged() > before })
		return
	}
	states := purge(f.t, s.Edge(0), p)
	f.t.Log("purge", f.objects.path(i), "in", name, states)
	for name, state := range states {
		if state == acknowledged {
			f.least[name][i] = version
		}
	}
}

func (f *faults) check() {
	for _, name := range f.running() {
		for _, client := range clientsOf(f.In(name)) {
			for i, least := range f.least[name] {
				if got := f.objects.read(f.t, client, i); got < least {
					f.t.Fatalf("%s serves version %d of %s, and has acknowledged %d", name, got, f.objects.path(i), least)
				}
			}
			client.Close()
		}
	}
}

func seededFaults(t *testing.T, seed uint64, steps int) {
	folders := withFolders(t)
	f := &faults{t: t, random: rand.New(rand.NewPCG(seed, 0)), least: map[string][]int64{}}
	f.World = scenario.StartWorld(t, scenario.WorldSetup{Edges: 2, RoundTrip: 2 * time.Millisecond, Configure: func(cfg *config.Config) {
		folders(cfg)
		withResponders(cfg)
		cfg.Shield, cfg.RegionTimeout, cfg.PurgeTimeout = "us", time.Second, 150*time.Millisecond
	}})
	f.objects = newCatalogue(f.World, 4)
	for _, name := range f.Names() {
		f.least[name] = make([]int64, len(f.objects))
	}
	for range steps {
		f.check()
		f.befall()
		f.change()
		f.awaitDNS("a region that runs", func(_, to string) bool { return f.Region(to) != nil })
	}
	f.check()
	for _, name := range f.Names() {
		if f.Heal(name); f.Region(name) == nil {
			f.Restart(name)
		} else if f.Region(name).Coordinator() == nil {
			if err := f.Region(name).StartCoordinator(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
	}
	f.awaitDNS("their own region", func(from, to string) bool { return from == to })
	// The lease is too long to help, so only the logs can bring this about.
	for _, name := range f.Names() {
		s := f.In(name)
		for _, client := range clientsOf(s) {
			for i := range f.objects {
				s.Await(name+" has caught up on "+f.objects.path(i), func() bool { return f.objects.read(t, client, i) == f.objects[i].Load() })
			}
		}
	}
}

func TestSeededFaultsFailNoRequestAndLoseNoPurge(t *testing.T) {
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			seededFaults(t, seed, 14)
		})
	}
}

// BenchmarkPurge reports how long a purge takes to be acknowledged by three regions of two edges, 80 ms apart, whose
// logs and caches are on disk.
func BenchmarkPurge(b *testing.B) {
	w := scenario.StartWorld(b, scenario.WorldSetup{Edges: 2, RoundTrip: 80 * time.Millisecond, Configure: withFolders(b)})
	var took []time.Duration
	for i := 0; b.Loop(); i++ {
		began := time.Now()
		for name, state := range purge(b, w.Region(w.Names()[i%3]).Edges()[0], &api.Purge{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: fmt.Append(nil, i)}) {
			if state != acknowledged {
				b.Fatalf("%s is %v", name, state)
			}
		}
		took = append(took, time.Since(began))
	}
	slices.Sort(took)
	b.ReportMetric(took[len(took)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(took[len(took)*99/100].Seconds()*1000, "p99-ms")
}
