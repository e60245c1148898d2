package freshness

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	tables       = 4
	writeEdges   = 3
	edgeObjects  = 30
	writeClients = 4
	thinkTime    = 5 * time.Millisecond
)

// Writes describes one run of random reads and writes, half of each, over four
// tables. A read is of a row or, one time in four, of its table's list.
type Writes struct {
	Rows        int     `json:"rows"`
	Probability float64 `json:"update_probability"`
	Operations  int     `json:"operations"`
	Seed        uint64  `json:"seed"`
}

// WritesRun is the outcome of Writes.
type WritesRun struct {
	Writes
	Reads    int     `json:"reads"`
	HitRatio float64 `json:"hit_ratio"`
	// StaleReads got a version older than a write that had ended before they began.
	StaleReads int `json:"stale_reads"`
	// OriginReads counts the GETs that the origin saw, those in the background too.
	OriginReads int `json:"origin_reads"`
}

// versions maps the paths of rows and tables to their last write.
type versions map[string]int

// raise notes a write to a row, which changes its table's list too.
func (v versions) raise(row string, version int) {
	v[row], v[path.Dir(row)] = max(v[row], version), max(v[path.Dir(row)], version)
}

// database is the origin and the clients' tally of one run.
type database struct {
	mu                sync.Mutex
	clock             int
	stored, completed versions
	hits              int
	run               WritesRun
}

func (d *database) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	d.mu.Lock()
	if r.Method == http.MethodGet {
		d.run.OriginReads++
	} else {
		d.clock++
		d.stored.raise(r.URL.Path, d.clock)
	}
	version := d.stored[r.URL.Path]
	d.mu.Unlock()
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Content-Location", r.URL.Path)
	fmt.Fprint(w, version)
}

func (d *database) operate(ctx context.Context, r *rig, random *rand.Rand) error {
	target := fmt.Sprintf("/tables/%d/%d", random.IntN(tables), random.IntN(d.run.Rows))
	// The response to a PATCH can become the copy; after a PUT it must be fetched.
	method := []string{http.MethodGet, http.MethodGet, http.MethodPatch, http.MethodPut}[random.IntN(4)]
	if method == http.MethodGet && random.IntN(4) == 0 {
		target = path.Dir(target)
	}
	d.mu.Lock()
	floor := d.completed[target]
	d.mu.Unlock()
	got, err := r.do(ctx, random.Int(), method, target)
	if err != nil {
		return err
	}
	version, err := strconv.Atoi(got.body)
	if err != nil {
		return fmt.Errorf("%s %s: wrong body %q", method, target, got.body)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if method != http.MethodGet {
		d.completed.raise(target, version)
		return nil
	}
	d.run.Reads++
	if got.has("hit") {
		d.hits++
	}
	if version < floor {
		d.run.StaleReads++
	}
	return nil
}

// Run starts a cluster of three LRU edges and puts the operations through it, from four clients at once.
func (w Writes) Run(ctx context.Context) (WritesRun, error) {
	cfg := config.Default()
	cfg.Eviction, cfg.CapacityObjects, cfg.WarmUp = "lru", edgeObjects, 0
	for table := range tables {
		list := fmt.Sprint("/tables/", table)
		rule := config.NewRule(list + "/*")
		rule.UpdateOnWrite, rule.UpdateProbability, rule.DependentURLs = true, w.Probability, []string{list}
		cfg.Rules = append(cfg.Rules, rule)
	}
	d := &database{stored: versions{}, completed: versions{}, run: WritesRun{Writes: w}}
	r, err := startRig(ctx, cfg, writeEdges, d)
	if err != nil {
		return WritesRun{}, err
	}
	defer r.stop()
	clients, ctx := errgroup.WithContext(ctx)
	for client := range writeClients {
		clients.Go(func() (err error) {
			random := rand.New(rand.NewPCG(w.Seed, uint64(client)))
			for i := client; i < w.Operations && err == nil; i += writeClients {
				if err = wait.For(ctx, thinkTime); err == nil {
					err = d.operate(ctx, r, random)
				}
			}
			return err
		})
	}
	err = clients.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.run.HitRatio = float64(d.hits) / float64(max(d.run.Reads, 1))
	return d.run, err
}
