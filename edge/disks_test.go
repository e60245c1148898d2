package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// A library is a cluster with disks, whose origin has an object of one size at every path.
type library struct {
	*scenario.Scenario
	t    *testing.T
	size int
}

func startLibrary(t *testing.T, edges, objectSize int, disk config.Size) library {
	t.Parallel()
	l := library{t: t, size: objectSize, Scenario: scenario.Start(t, scenario.Setup{Edges: edges, Configure: func(cfg *config.Config) {
		cfg.DataDir, cfg.Memory, cfg.Disk = t.TempDir(), 8<<20, disk
	}})}
	l.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(http.StatusOK, l.body(r.URL.Path), "Cache-Control: max-age=3600", fmt.Sprint("Content-Length: ", len(l.body(r.URL.Path))))(w, r)
	})
	return l
}

func (l library) body(path string) string { return strings.Repeat(path, l.size/len(path)+1) }

func (l library) add(tweaks ...func(*config.Config)) *local.Edge {
	e, err := l.Cluster.AddEdge(l.t.Context(), tweaks...)
	if err != nil {
		l.t.Fatal(err)
	}
	return e
}

// read asks the edges in turn for some objects, and returns how many came from the origin.
func (l library) read(from, to int, fields ...string) (fetched int) {
	l.t.Helper()
	var clients []*scenario.Client
	for _, e := range l.Cluster.Edges() {
		clients = append(clients, l.Via(e, scenario.HTTP1))
		defer clients[len(clients)-1].Close()
	}
	for i := from; i < to; i++ {
		path := fmt.Sprint("/", i)
		before := l.Origin.Count(path)
		clients[i%len(clients)].Get(path, fields...).Expect(http.StatusOK, l.body(path))
		fetched += l.Origin.Count(path) - before
	}
	return fetched
}

// fill reads new objects no faster than the disks take them.
func (l library) fill(from, to int, fields ...string) {
	l.t.Helper()
	for step := max((1<<20)/l.size, 1); from < to; from += step {
		end := min(from+step, to)
		l.read(from, end, fields...)
		l.Await("the objects are on disk", func() bool { return l.Metric("covey_disk_entries") >= float64(end) })
	}
}

func (l library) status() *api.StatusResponse {
	status, err := l.Cluster.Coordinator().Status(l.t.Context(), new(api.StatusRequest))
	if err != nil {
		l.t.Fatal(err)
	}
	return status
}

func (l library) awaitReports(entries int64) {
	l.t.Helper()
	l.Await("the coordinator knows how full the disks are", func() bool {
		var sum int64
		for _, e := range l.status().Edges {
			sum += e.Disk.GetEntries()
		}
		return sum >= entries
	})
}

func TestObjectsAreSharedOutByTheSizeOfTheDisks(t *testing.T) {
	const objects = 600
	l := startLibrary(t, 1, 64<<10, 8<<20)
	l.add(func(cfg *config.Config) { cfg.Disk = 256 << 20 })
	l.fill(0, objects)
	if fetched := l.read(0, objects); fetched > 0 {
		t.Errorf("%d objects were fetched again, with room for all on the larger disk", fetched)
	}
	l.awaitReports(objects)
	edges := l.status().Edges
	small, large := edges[0].Disk, edges[1].Disk
	if small.Capacity != 8<<20 || large.Capacity != 256<<20 || large.Entries < 8*small.Entries || large.Used < 64<<10*large.Entries || large.Degraded {
		t.Errorf("the disks are {%v} and {%v}", small, large)
	}
}

func TestObjectsOfNoPageHaveNoRowsAndRaiseFewQuestions(t *testing.T) {
	const objects = 3000
	l := startLibrary(t, 2, 100, 64<<20)
	l.fill(0, objects)
	l.awaitReports(objects)
	if rows := l.status().Objects; rows > 0 {
		t.Errorf("the coordinator has %d rows", rows)
	}
	if err := l.Cluster.KillCoordinator(); err != nil {
		t.Fatal(err)
	}
	fetched := l.read(0, objects/2)
	if err := l.Cluster.StartCoordinator(t.Context()); err != nil {
		t.Fatal(err)
	}
	if fetched += l.read(objects/2, objects); fetched > 0 {
		t.Errorf("%d objects were fetched again", fetched)
	}
	if rows := l.status().Objects; rows > 0 {
		t.Errorf("the inventories gave the coordinator %d rows", rows)
	}
	families, err := l.Cluster.Coordinator().Metrics.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range families {
		if asked := f.Metric[0].GetCounter().GetValue(); f.GetName() == "covey_coordinator_decisions_total" && asked > objects/20 {
			t.Errorf("the coordinator was asked %v questions", asked)
		}
	}
}

func TestNewEdgesFindObjectsAtTheirFormerHolders(t *testing.T) {
	const objects = 600
	l := startLibrary(t, 2, 1000, 64<<20)
	l.fill(0, objects)
	l.add()
	l.add()
	if fetched := l.read(0, objects); fetched > 0 {
		t.Errorf("%d objects were fetched again after two edges joined", fetched)
	}
	// Those that were at the edge that a request reached have not been sought yet.
	l.Await("the new edges have much of their share", func() bool { return l.Metric("covey_cluster_moved_objects_total") > objects/4 })
}

func TestAnObjectIsFetchedOnceWhetherOrNotAPageAsksForIt(t *testing.T) {
	const objects = 40
	l := startLibrary(t, 3, 1000, 64<<20)
	inPage := "Referer: " + l.URL("/page")
	l.fill(0, objects, inPage)
	if fetched := l.read(0, objects); fetched > 0 {
		t.Errorf("%d of a page's objects were fetched again for requests of no page", fetched)
	}
	l.fill(objects, 2*objects)
	if fetched := l.read(objects, 2*objects, inPage); fetched > 0 {
		t.Errorf("%d objects of no page were fetched again for a page", fetched)
	}
	l.Await("the coordinator knows where all of the page is", func() bool {
		status, err := l.Cluster.Coordinator().Status(t.Context(), &api.StatusRequest{TopPages: 1})
		var held uint32
		for _, page := range status.GetTopPages() {
			for _, n := range page.Held {
				held += n
			}
		}
		return err == nil && held == 2*objects
	})
}

func TestADrainHandsOverWhatIsOnDisk(t *testing.T) {
	const objects, perPage = 600, 20
	l := startLibrary(t, 2, 64<<10, 128<<20)
	inPage := func(i int) string { return "Referer: " + l.URL(fmt.Sprint("/page", i)) }
	for i := 0; i < objects/2; i += perPage {
		l.fill(i, i+perPage, inPage(i))
	}
	l.fill(objects/2, objects)
	l.awaitReports(objects)
	if err := l.Cluster.DrainEdge(t.Context(), l.Edge(0)); err != nil {
		t.Fatal(err)
	}
	if fetched := l.read(0, objects); fetched > 0 {
		t.Errorf("%d of %d objects were lost in the drain", fetched, objects)
	}
}
