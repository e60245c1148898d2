package placement

import (
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestLinksThatViewsNoLongerConfirmAgeOut(t *testing.T) {
	p := newPlacer(t, "", Options{}, "A")
	p.Link(100, 1, 2)
	p.Link(200, 3)
	for second := range 100 {
		p.Tick(time.Duration(second) * time.Second)
		p.View(100, 1)
		p.Link(100, 2)
	}
	// A page that was only idle keeps its list.
	p.View(200, 1)
	if got := append(p.Objects(100), p.Objects(200)...); !slices.Equal(got, []uint64{2, 3}) {
		t.Errorf("the lists are %v, want 2 and 3", got)
	}
}

func TestMadeUpReferersDoNotDisplaceViewedPages(t *testing.T) {
	p := newPlacer(t, "", Options{MaxPages: 100, MaxLinks: 500}, "A", "B")
	p.Link(1, span(10, 50)...)
	p.View(1, 5)
	for page := uint64(1000); page < 5000; page++ {
		p.Place(Request{Object: 10, Page: page})
		p.Link(page, span(page*100, int(page%20))...)
		if s := p.Stats(); s.Pages > 100 || s.Links > 500 || s.Objects > 500 {
			t.Fatalf("tables grew to %+v", s)
		}
	}
	if got := len(p.Objects(1)); got != 50 {
		t.Errorf("the viewed page has %d of its 50 objects", got)
	}
}

func TestAFullListMakesRoomInTime(t *testing.T) {
	p := newPlacer(t, "", Options{})
	p.Link(1, span(10, 2*maxPageObjects)...)
	if got := p.Stats().Objects; got != maxPageObjects {
		t.Fatalf("%d objects, want %d", got, maxPageObjects)
	}
	p.Tick(2 * staleAfter)
	p.Link(1, 5)
	if got := p.Objects(1); !slices.Equal(got, []uint64{5}) {
		t.Errorf("the list has %d objects, want only the new one", len(got))
	}
}

func TestTopPagesAreTheMostViewedInOrder(t *testing.T) {
	const pages = 200
	p := newPlacer(t, "", Options{})
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(pages) {
		p.View(uint64(i+1), pages-i/3) // ties go to the lower ID
	}
	for _, n := range []int{-1, 0, 1, 7, pages / 2, pages, pages + 1} {
		var got []uint64
		for _, page := range p.TopPages(n) {
			got = append(got, page.ID)
		}
		if !slices.Equal(got, span(1, min(max(n, 0), pages))) {
			t.Errorf("the top %d are %v", n, got)
		}
	}
}

// Reports may be late, repeated, or about edges and objects that are gone.
func TestAnySequenceOfCallsKeepsTheTablesSound(t *testing.T) {
	for _, policy := range Names() {
		for seed := range uint64(6) {
			random := rand.New(rand.NewPCG(seed, 1))
			p := newPlacer(t, policy, Options{MaxPages: 12, MaxLinks: 80, WarmUp: time.Minute, MinDegree: int(seed%2) + 1}, "A", "B", "C")
			for step := range 3000 {
				randomCall(t, p, random)
				if step%50 == 0 {
					checkList(t, p)
					checkEdges(t, p)
					checkGains(t, p)
				}
			}
		}
	}
}

func randomCall(t *testing.T, p *Placer, random *rand.Rand) {
	ids := []string{"A", "B", "C", "D"}
	edge, page, object := ids[random.IntN(4)], random.Uint64N(16), random.Uint64N(60)
	switch n := random.IntN(100); {
	case n < 1:
		edges := members(ids[random.IntN(2) : random.IntN(4)+1]...)
		for i := range edges {
			edges[i].Capacity, edges[i].Draining = random.Int64N(50), random.IntN(4) == 0
		}
		p.SetEdges(edges)
	case n < 2:
		p.Emptied(edge)
	case n < 20:
		p.Link(page, span(object, random.IntN(8))...)
	case n < 40:
		p.View(page, random.IntN(30))
	case n < 55:
		r := Request{Object: object, Page: page, Asker: edge}
		for _, d := range append(p.Plan(r, span(object, 5), nil), p.Place(r)) {
			if p.byID[d.Edge] == nil && len(p.edges) > 0 {
				t.Fatalf("decided on %q, which is no member", d.Edge)
			}
		}
	case n < 70:
		p.Inserted(edge, object, random.Int64N(5))
	case n < 80:
		p.Evicted(edge, object)
	case n < 90:
		p.Report(edge, Load{Requests: random.Int64N(5000), VictimAge: time.Duration(random.Int64N(3)) * time.Second})
	default:
		p.Tick(p.now + time.Duration(random.IntN(4))*time.Second)
		for _, order := range p.Orders() {
			if order.Edge == order.From || order.Drop != (order.From == "") {
				t.Fatalf("senseless order %+v", order)
			}
			if !order.Drop {
				p.Inserted(order.Edge, order.Objects[0], 1)
			}
		}
	}
}

func checkList(t *testing.T, p *Placer) {
	t.Helper()
	links := 0
	for i, pg := range p.all {
		if pg.index != i || p.pages[pg.id] != pg {
			t.Fatalf("page %d is misfiled", pg.id)
		}
		links += len(pg.links)
		for j, l := range pg.links {
			if p.objects[l.object.id] != l.object || l.object.pages[l.backlink] != (backlink{pg, int32(j)}) {
				t.Fatalf("page %d and object %d disagree", pg.id, l.object.id)
			}
		}
	}
	backlinks := 0
	for _, o := range p.objects {
		backlinks += len(o.pages)
		if len(o.holders)+len(o.pages)+int(o.promises) == 0 || o.scratch != 0 {
			t.Fatalf("object %+v was left behind", o)
		}
	}
	if links != p.links || backlinks != links || links > p.options.MaxLinks || len(p.pages) > p.options.MaxPages {
		t.Fatalf("%d links, %d backlinks, stats %+v", links, backlinks, p.Stats())
	}
}

func checkEdges(t *testing.T, p *Placer) {
	t.Helper()
	for _, e := range p.edges {
		used, demand, sending := int64(0), 0.0, 0
		for _, o := range p.objects {
			if o.heldBy(e) {
				used += o.size
			}
		}
		for _, pg := range p.all {
			if pg.livesOn(e) {
				demand += pg.demand
			}
		}
		for _, c := range p.copying {
			if c.from == e {
				sending++
			}
		}
		if used != e.used || sending != e.sending || !(math.Abs(demand-e.demand) < 1e-6) || !(p.load(e) >= 0) {
			t.Fatalf("edge %+v, want used %d, demand %v, sending %d", e, used, demand, sending)
		}
	}
}

// checkGains compares cooccur-basic's two ways of finding partners.
func checkGains(t *testing.T, p *Placer) {
	t.Helper()
	b, isBasic := p.policy.(*basic)
	if !isBasic {
		return
	}
	for _, o := range p.objects {
		byPages, byCached := make([]int, len(p.edges)), make([]int, len(p.edges))
		b.gains = byPages
		b.searchPages(o)
		b.gains = byCached
		b.searchCached(o)
		if !slices.Equal(byPages, byCached) {
			t.Fatalf("object %d gains %v by its pages and %v by what is cached", o.id, byPages, byCached)
		}
	}
}

const goldenSnapshot = "testdata/list-v1.bin"

func readGolden(t testing.TB) []byte {
	t.Helper()
	data, err := os.ReadFile(goldenSnapshot)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestRestoreOpensVersion1(t *testing.T) {
	p := newPlacer(t, "", Options{})
	if err := p.Restore(readGolden(t)); err != nil {
		t.Fatal(err)
	}
	info, _ := p.Page(100)
	if info.Views != 7 || !slices.Equal(p.Objects(100), []uint64{100, 1, 2}) || !slices.Equal(p.Objects(200), []uint64{2, 3}) {
		t.Errorf("restored %+v, %v and %v", info, p.Objects(100), p.Objects(200))
	}
	if !slices.Equal(p.Snapshot(), readGolden(t)) {
		t.Error("a snapshot of what was restored differs")
	}
}

func TestRestoreRefusesDamage(t *testing.T) {
	golden := readGolden(t)
	for i := range golden {
		flipped := slices.Clone(golden)
		flipped[i] ^= 2
		for _, data := range [][]byte{golden[:i], flipped} {
			p := newPlacer(t, "", Options{})
			if err := p.Restore(data); err == nil || p.Stats() != (Stats{}) {
				t.Fatalf("damage at byte %d: error %v, tables %+v", i, err, p.Stats())
			}
		}
	}
	golden[len(snapshotMagic)] = 9
	if err := newPlacer(t, "", Options{}).Restore(golden); err == nil || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("error %v does not name the version", err)
	}
}

func FuzzDecodePages(f *testing.F) {
	golden := readGolden(f)
	f.Add(golden[len(snapshotMagic)+1 : len(golden)-idBytes])
	f.Fuzz(func(t *testing.T, data []byte) {
		size := 0
		err := decodePages(data, func(_ uint64, _ float64, objects []uint64) { size += pageHeaderBytes + idBytes*len(objects) })
		if (err == nil) != (size == len(data)) {
			t.Errorf("decoded %d of %d bytes, with error %v", size, len(data), err)
		}
	})
}
