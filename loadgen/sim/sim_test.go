package sim

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/placement"
)

// smallSet is generated pages cut short, which keeps the runs quick.
var smallSet = sync.OnceValue(func() *pageset.Set {
	full, err := pageset.Generate(pageset.Recipe{Categories: 4, Sites: 100, Seed: 1})
	if err != nil {
		panic(err)
	}
	set := new(pageset.Set)
	for _, page := range full.Pages {
		var objects []pageset.Object
		for i := 0; i < len(page.Objects); i += 6 {
			objects = append(objects, full.Objects[page.Objects[i]])
		}
		if err := set.Add(pageset.Page{URL: page.URL}, objects); err != nil {
			panic(err)
		}
	}
	return set
})

var fivePercent = CacheSize{Unit: Objects, Percent: 5}

func run(t testing.TB, trace *Trace, config Config) Result {
	t.Helper()
	r, err := Run(t.Context(), trace, config, nil)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// onePage is a set whose only page has four objects of 1,000 bytes and 9 ms,
// the last not cacheable.
func onePage(t *testing.T) *pageset.Set {
	var objects []pageset.Object
	for i := range 4 {
		objects = append(objects, pageset.Object{URL: fmt.Sprint("https://a.test/", i), Size: 1000, MS: 9, Uncacheable: i == 3})
	}
	set := new(pageset.Set)
	if err := set.Add(pageset.Page{URL: "https://a.test/0"}, objects); err != nil {
		t.Fatal(err)
	}
	return set
}

func TestFiguresOfARunWorkedByHand(t *testing.T) {
	trace := Draw(onePage(t), 2, 0.8, 1)
	roomy := CacheSize{Fixed: 10}
	for name, test := range map[string]struct {
		config Config
		// hit ratio, aggregation, edges per page, skew, ms
		want [5]float64
	}{
		"scattered":   {Config{Placement: "round-robin", Cache: roomy}, [5]float64{0.5, 1, 4, 1, 5.5}},
		"together":    {Config{Placement: "cooccur", Cache: roomy}, [5]float64{0.5, 4, 1, 4, 5.5}},
		"skipped":     {Config{Cache: roomy, Skip: 1}, [5]float64{1, 4, 1, 4, 1}},
		"uncacheable": {Config{Cache: roomy, RespectUncacheable: true}, [5]float64{0.375, 3, 1, 4, 6.625}},
		"too small":   {Config{Eviction: "lru", Cache: CacheSize{Unit: Bytes, Fixed: 3999}}, [5]float64{0, 0, 1, 4, 10}},
	} {
		test.config.Edges = 4
		r := run(t, trace, test.config)
		if got := [5]float64{r.HitRatio, r.Aggregation, r.EdgesPerPage, r.LoadSkew, r.ResponseMS}; got != test.want {
			t.Errorf("%s: %v, want %v", name, got, test.want)
		}
		if want := 8 / r.ResponseMS; math.Abs(r.ThroughputMbps-want) > 1e-9 {
			t.Errorf("%s: %v Mb/s, want %v", name, r.ThroughputMbps, want)
		}
	}
}

func TestDefaultsBeatShardingAndKeepPagesTogether(t *testing.T) {
	t.Parallel()
	trace := Draw(smallSet(), 20_000, 0.8, 1)
	with := func(placement, eviction string) Result {
		return run(t, trace, Config{Placement: placement, Eviction: eviction, Edges: 8, Cache: fivePercent})
	}
	covey := with("", "")
	if covey.EdgesPerPage > 1.5 || covey.LoadSkew > 1.15 || covey.Moved > 0.03 {
		t.Errorf("%.2f edges per page, skew %.2f, moved %.3f", covey.EdgesPerPage, covey.LoadSkew, covey.Moved)
	}
	for rival, lead := range map[[2]string]float64{{"url-hash", "lru"}: 0.03, {"url-hash", ""}: -0.015, {"page-hash", ""}: 0} {
		if r := with(rival[0], rival[1]); covey.HitRatio < r.HitRatio+lead {
			t.Errorf("hit ratio %.3f, against %.3f for %v", covey.HitRatio, r.HitRatio, rival)
		}
	}
}

func TestTiesToTheFirstEdgePutEverythingThere(t *testing.T) {
	r := run(t, Draw(smallSet(), 300, 0.8, 1), Config{Placement: "cooccur-basic", Edges: 8, Cache: fivePercent})
	if r.LoadSkew != 8 {
		t.Errorf("skew %v, want 8", r.LoadSkew)
	}
}

// If a policy looked ahead, a different future would change the present.
func TestNoPolicyButOptSeesTheFuture(t *testing.T) {
	t.Parallel()
	const views = 200
	short, long := Draw(smallSet(), views, 0.8, 1), DrawSwitching(smallSet(), onePage(t), 2*views, 3*views, 0.8, 1)
	check := func(config Config) {
		config.Edges, config.Cache = 3, CacheSize{Percent: 1}
		c := replayed(t, long, config, views)
		if offline := eviction.Offline(config.Eviction); offline != (c.future != nil) {
			t.Errorf("%s is shown the future: %v", config.Eviction, !offline)
		} else if !offline && !reflect.DeepEqual(c.result(), run(t, short, config)) {
			t.Errorf("%s with %s: the figures depend on later views", config.Placement, config.Eviction)
		}
	}
	for _, name := range placement.Names() {
		check(Config{Placement: name})
	}
	for _, name := range eviction.Names() {
		check(Config{Placement: "url-hash", Eviction: name})
	}
}

func replayed(t testing.TB, trace *Trace, config Config, views int) *cluster {
	t.Helper()
	c, err := newCluster(trace, config)
	if err != nil {
		t.Fatal(err)
	}
	c.replayMore(views)
	return c
}

func (c *cluster) replayMore(views int) {
	for _, s := range c.trace.steps[c.ended : c.ended+views] {
		c.replay(s)
	}
}

func TestCopiesTakeCapacityAndAreCounted(t *testing.T) {
	t.Parallel()
	c := replayed(t, Draw(smallSet(), 1500, 0.8, 1), Config{Edges: 8, Cache: fivePercent}, 1500)
	var duplicates int64
	seen := map[int32]bool{}
	for _, e := range c.edges {
		held := c.heldOn(e)
		if int64(len(held)) != e.policy.Used() || e.policy.Used() > c.capacity {
			t.Errorf("%s holds %d objects and is charged for %d of %d", e.id, len(held), e.policy.Used(), c.capacity)
		}
		for _, o := range held {
			if seen[o] {
				duplicates++
			}
			seen[o] = true
		}
	}
	if duplicates == 0 || duplicates > c.moved {
		t.Errorf("%d duplicates from %d copies", duplicates, c.moved)
	}
}

func (c *cluster) heldOn(e *edge) (objects []int32) {
	for o := range int32(len(c.trace.objects)) {
		if e.held.has(o) {
			objects = append(objects, o)
		}
	}
	return objects
}

func TestALogIsReplayedInItsOwnOrder(t *testing.T) {
	// Two views interleave; in a cache of one object, only a repeat in a row hits.
	log := &pageset.Log{Set: onePage(t), Views: 3, Requests: []pageset.Request{
		{Object: 0, View: 0}, {Object: 0, View: 1}, {Object: 1, View: 0}, {Object: 1, View: 1}, {Object: 2, Page: -1, View: 2},
	}}
	r := run(t, FromLog(log), Config{Eviction: "lru", Edges: 1, Cache: CacheSize{Fixed: 1}})
	if r.Views != 3 || r.Requests != 5 || r.HitRatio != 0.4 || r.Aggregation != 2 || r.Theta != nil {
		t.Errorf("%+v", r)
	}
}

func TestSweepKeepsOrderAndStops(t *testing.T) {
	trace := Draw(onePage(t), 10, 0.8, 1)
	var jobs []Job
	for edges := range 6 {
		jobs = append(jobs, Job{trace, Config{Edges: edges + 1, Cache: fivePercent}})
	}
	results, err := Sweep(t.Context(), jobs, nil)
	if err != nil {
		t.Fatal(err)
	}
	for i, r := range results {
		if r.Edges != i+1 {
			t.Errorf("result %d is for %d edges", i, r.Edges)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Sweep(ctx, jobs, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("error %v after cancelling", err)
	}
}

func TestParseCacheSize(t *testing.T) {
	for _, test := range []struct {
		text string
		unit Unit
		want CacheSize
	}{
		{"0.2%", "", CacheSize{Unit: Objects, Percent: 0.2}},
		{" 5 %", Bytes, CacheSize{Unit: Bytes, Percent: 5}},
		{"3000", "", CacheSize{Unit: Objects, Fixed: 3000}},
		{"3000", Bytes, CacheSize{Unit: Bytes, Fixed: 3000}},
		{"64MiB", "", CacheSize{Unit: Bytes, Fixed: 64 << 20}},
	} {
		if got, err := ParseCacheSize(test.text, test.unit); err != nil || got != test.want {
			t.Errorf("%q in %q: %+v, %v", test.text, test.unit, got, err)
		}
	}
	for _, text := range []string{"", "0", "0%", "-1%", "101%", "NaN%", "0.05", "-5", "big", "64MiB", "99999999999999999999"} {
		if _, err := ParseCacheSize(text, Objects); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%q: error %v", text, err)
		}
	}
}

func TestCacheSizeIsWrittenExactly(t *testing.T) {
	for _, text := range []string{"0.25%", "3000", "64MiB", "1.5GiB", "10MB", "10800000B", "1B"} {
		if size, err := ParseCacheSize(text, ""); err != nil || size.String() != text {
			t.Errorf("%s is written as %s: %v", text, size, err)
		}
	}
}

func TestRedrawIsDraw(t *testing.T) {
	config := Config{Edges: 2, Cache: fivePercent}
	got, want := run(t, Draw(smallSet(), 50, 0.8, 1).Redraw(1.2, 2), config), run(t, Draw(smallSet(), 50, 1.2, 2), config)
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
