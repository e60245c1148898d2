package placement

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

func newPlacer(t testing.TB, policy string, o Options, edges ...string) *Placer {
	t.Helper()
	p, err := New(policy, o)
	if err != nil {
		t.Fatal(err)
	}
	p.SetEdges(members(edges...))
	return p
}

func members(ids ...string) []Edge {
	edges := make([]Edge, len(ids))
	for i, id := range ids {
		edges[i] = Edge{ID: id, Capacity: 1000}
	}
	return edges
}

// span returns n IDs from first on.
func span(first uint64, n int) []uint64 {
	ids := make([]uint64, n)
	for i := range ids {
		ids[i] = first + uint64(i)
	}
	return ids
}

func TestDegreeWorkedExample(t *testing.T) {
	const a, b, c = 1, 2, 3
	p := newPlacer(t, "", Options{})
	p.Link(101, a, b)
	p.Link(102, c, b)
	p.Link(103, a, b)
	degree := func(x, y uint64) (shared int) {
		for _, page := range p.Explain(x).Pages {
			if slices.Contains(p.Objects(page.ID), y) {
				shared++
			}
		}
		return shared
	}
	if got := []int{degree(a, b), degree(c, b), degree(a, c)}; !slices.Equal(got, []int{2, 1, 0}) {
		t.Errorf("degrees of (a,b), (c,b), (a,c) = %v, want 2, 1, 0", got)
	}
}

func TestInsertionWorkedExample(t *testing.T) {
	p := newPlacer(t, "cooccur-basic", Options{}, "A", "B")
	p.Link(101, 1, 2, 3)
	p.Link(102, 1, 4)
	p.Inserted("A", 3, 1)
	p.Inserted("B", 4, 1)
	for _, object := range []uint64{1, 2} {
		if got := p.Place(Request{Object: object}); got != (Decision{Edge: "A"}) {
			t.Fatalf("object %d: %+v, want a fill on A", object, got)
		}
		p.Inserted("A", object, 1)
	}
}

func TestAggregationWorkedExample(t *testing.T) {
	got := []float64{Aggregation([]int{4}), Aggregation([]int{1, 1, 1, 1}), Aggregation([]int{3, 0, 1}), Aggregation(nil)}
	if want := []float64{4, 1, 2.5, 0}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestBasicCountsOnlyPartnersOfTheMinimumDegree(t *testing.T) {
	for minDegree, want := range map[int]string{1: "B", 2: "C", 3: "A"} {
		p := newPlacer(t, "cooccur-basic", Options{MinDegree: minDegree}, "A", "B", "C")
		p.Link(101, 1, 2, 3, 4)
		p.Link(102, 1, 4)
		p.Inserted("B", 2, 1)
		p.Inserted("B", 3, 1)
		p.Inserted("C", 4, 1)
		if got := p.Place(Request{Object: 1}).Edge; got != want {
			t.Errorf("minimum degree %d: edge %s, want %s", minDegree, got, want)
		}
	}
}

func TestBasicTies(t *testing.T) {
	for rotate, want := range map[bool]string{false: "AAAA", true: "ABCA"} {
		p := newPlacer(t, "cooccur-basic", Options{RotateTies: rotate}, "A", "B", "C")
		got := ""
		for _, d := range p.Plan(Request{}, span(1, 4), nil) {
			got += d.Edge
		}
		if got != want {
			t.Errorf("rotate %v: %s, want %s", rotate, got, want)
		}
	}
}

func TestAllWhoAskForAColdObjectGetOneAnswer(t *testing.T) {
	for _, policy := range []string{"round-robin", "url-hash", "cooccur-basic", "cooccur"} {
		p := newPlacer(t, policy, Options{RotateTies: true}, "A", "B", "C", "D")
		first := p.Place(Request{Object: 1, Page: 100, Asker: "A"})
		for page := range uint64(20) {
			p.Tick(time.Duration(page) * 100 * time.Millisecond)
			if got := p.Place(Request{Object: 1, Page: page, Asker: "B"}); got != first {
				t.Errorf("%s: page %d got %+v, and the first asker %+v", policy, page, got, first)
			}
		}
	}
}

func TestPromisesThatAreNeverKeptExpire(t *testing.T) {
	for _, policy := range Names() {
		p := newPlacer(t, policy, Options{}, "A", "B")
		p.Plan(Request{}, span(1, 100), nil)
		p.Tick(promiseLife)
		if got := p.Stats(); got != (Stats{}) {
			t.Errorf("%s still has %+v", policy, got)
		}
	}
}

func TestNoEdges(t *testing.T) {
	for _, policy := range Names() {
		p := newPlacer(t, policy, Options{})
		p.Link(100, 1)
		p.View(100, 1)
		p.Tick(time.Second)
		got := append(p.Plan(Request{Page: 100}, []uint64{1}, nil), p.Place(Request{Object: 1}))
		if !slices.Equal(got, make([]Decision, 2)) {
			t.Errorf("%s decided %+v", policy, got)
		}
	}
}

func TestNewRefusesBadSettings(t *testing.T) {
	if _, err := New("nearest", Options{}); err == nil || !strings.Contains(err.Error(), strings.Join(Names(), ", ")) {
		t.Errorf("error %v does not list the choices", err)
	}
	for _, o := range []Options{{LoadBound: 1}, {LoadBound: math.NaN()}, {MinDegree: -1}, {MaxPages: -1}, {WarmUp: -1}} {
		if _, err := New("", o); err == nil {
			t.Errorf("accepted %+v", o)
		}
	}
}

func TestName(t *testing.T) {
	for url, want := range map[string]string{
		"https://Example.TEST:443/A/b?Q=1#top": "example.test/A/b?Q=1",
		"http://example.test:80":               "example.test/",
		"http://example.test:443/":             "example.test:443/",
		"https://user:pw@example.test:8443?x":  "example.test:8443/?x",
		"example.test/go?to=http://other.test": "example.test/go?to=http://other.test",
		"http://[::1]:80/a@b":                  "[::1]/a@b",
	} {
		if got := Name(url); got != want {
			t.Errorf("Name(%q) = %q, want %q", url, got, want)
		}
	}
}

func TestRendezvousFollowsCapacityAndMovesLittle(t *testing.T) {
	const ids = 6000
	edges := []Edge{{ID: "A", Capacity: 1}, {ID: "B", Capacity: 2}, {ID: "C", Capacity: 3}}
	draining := slices.Clone(edges)
	draining[2].Draining = true
	var owned [3]float64
	for id := range uint64(ids) {
		owner := Rendezvous(id, edges)
		owned[owner]++
		if after := Rendezvous(id, draining); after == 2 || owner != 2 && after != owner {
			t.Fatalf("ID %d went from edge %d to %d when edge 2 drained", id, owner, after)
		}
	}
	for i, n := range owned {
		if want := float64(ids * (i + 1) / 6); math.Abs(n-want) > 0.1*want {
			t.Errorf("edge %d owns %v IDs, want about %v", i, n, want)
		}
	}
}

// Edges fall back on Rendezvous when the coordinator is away.
func TestURLHashAgreesWithRendezvous(t *testing.T) {
	for _, capacity := range []int64{1000, 5000} {
		edges := append(members("A", "B", "C"), Edge{ID: "D", Capacity: capacity})
		p := newPlacer(t, "url-hash", Options{})
		p.SetEdges(edges)
		for id := range uint64(1000) {
			if got, want := p.Place(Request{Object: id}).Edge, edges[Rendezvous(id, edges)].ID; got != want {
				t.Fatalf("ID %d: %s, want %s", id, got, want)
			}
		}
	}
}
