// Package sim replays page views against a simulated cluster that runs the
// placement and eviction code of the live one. It leaves out the network: a
// request is placed, served and reported at once, and nothing expires.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/loadgen"
	"github.com/covey-cdn/covey/placement"
)

// maxEdges bounds a simulated cluster.
const maxEdges = 1024

// Arrival is how a view's requests reach the cluster.
type Arrival string

const (
	// Direct sends each request to the edge that serves it.
	Direct Arrival = "direct"
	// Random sends each view to any edge, as a load balancer does. What that edge
	// lacks takes a hop, and it keeps the spare copies that its eviction wants.
	Random Arrival = "random"
)

// Config describes one simulated cluster.
type Config struct {
	// Label is passed on to the result.
	Label string
	// Placement and Eviction name policies. Empty names mean the defaults.
	Placement, Eviction string
	PlacementOptions    placement.Options
	// EvictionOptions are those of each edge, apart from the capacity.
	EvictionOptions eviction.Options

	Edges int
	// Cache is each edge's memory.
	Cache CacheSize
	// Disk is each edge's disk, or the zero value for none. It counts bytes, and so must Cache then.
	Disk CacheSize
	// PlainDisk stands for other servers: the eviction policy runs the disk, and memory adds no room.
	PlainDisk bool
	// Arrival is how requests find their edge. Empty means Direct.
	Arrival Arrival
	// Seed picks the edge at which each view arrives.
	Seed uint64
	// Skip is how many views are replayed before the figures start.
	Skip int
	// RespectUncacheable makes an object that the set marks uncacheable always miss.
	RespectUncacheable bool
}

func (c Config) hasDisk() bool { return c.Disk != CacheSize{} }

// Validate reports whether Run accepts the configuration.
func (c Config) Validate() error {
	if c.Edges < 1 || c.Edges > maxEdges {
		return fmt.Errorf("%d edges is not between 1 and the limit of %d", c.Edges, maxEdges)
	}
	if !slices.Contains([]Arrival{"", Direct, Random}, c.Arrival) {
		return fmt.Errorf("unknown arrival %q (choose from %s, %s)", c.Arrival, Direct, Random)
	}
	if c.hasDisk() && (c.Disk.Unit != Bytes || c.Cache.Unit != Bytes) {
		return errors.New("with a disk, both it and the cache must count bytes")
	}
	if c.hasDisk() && !c.PlainDisk && eviction.Offline(c.Eviction) {
		return fmt.Errorf("eviction %s is a bound for one tier, and cannot have a disk", c.Eviction)
	}
	if c.Skip < 0 {
		return fmt.Errorf("cannot skip %d views", c.Skip)
	}
	if _, err := placement.New(c.Placement, c.PlacementOptions); err != nil {
		return err
	}
	_, err := eviction.New(c.Eviction, c.EvictionOptions)
	return err
}

// Result is the outcome of one run.
type Result struct {
	Label     string  `json:"label,omitempty"`
	Placement string  `json:"placement"`
	Eviction  string  `json:"eviction"`
	Edges     int     `json:"edges"`
	Arrival   Arrival `json:"arrival"`
	// Cache is each edge's capacity as it was asked for, and CacheSize the number
	// of Capacity units that this came to.
	Cache     string `json:"cache"`
	Capacity  Unit   `json:"capacity"`
	CacheSize int64  `json:"cache_size"`
	// Disk is each edge's disk as it was asked for, and DiskSize its bytes.
	Disk     string `json:"disk,omitempty"`
	DiskSize int64  `json:"disk_size,omitempty"`
	// PlainDisk is as in Config. Such a run tells no disk hits or objects.
	PlainDisk bool `json:"plain_disk,omitempty"`
	// Theta is the Zipf exponent, or nil for a log.
	Theta *float64 `json:"theta,omitempty"`
	Seed  uint64   `json:"seed"`
	// Synthetic says that the page set was generated.
	Synthetic bool `json:"synthetic"`

	loadgen.Figures
	loadgen.OriginLoad
	// Moved is the objects copied or moved between edges, for each request.
	Moved float64 `json:"moved"`
	// DiskHitRatio is the share of requests that were read from a disk, and
	// DiskWrites the bytes written to disks for each byte delivered.
	DiskHitRatio float64 `json:"disk_hit_ratio,omitempty"`
	DiskWrites   float64 `json:"disk_writes_ratio,omitempty"`
	// DiskObjects is how many objects the disks hold at the end.
	DiskObjects int `json:"disk_objects,omitempty"`
	// ResponseMS is the mean time of a request, if a hit takes 1 ms and a miss
	// takes the set's ms for the object on top.
	ResponseMS float64 `json:"response_ms"`
	// ThroughputMbps is the bits delivered over the sum of those times.
	ThroughputMbps float64 `json:"throughput_mbps"`
}

// Run replays a trace. If progress is set, it is told of views as they are done.
func Run(ctx context.Context, t *Trace, config Config, progress func(views int)) (Result, error) {
	if config.Skip >= t.views {
		return Result{}, fmt.Errorf("no views to measure: there are %d, and %d are skipped", t.views, config.Skip)
	}
	c, err := newCluster(t, config)
	if err != nil {
		return Result{}, err
	}
	for batch := range slices.Chunk(t.steps, 200) {
		if err := ctx.Err(); err != nil {
			return Result{}, err
		}
		before := c.ended
		for _, s := range batch {
			c.replay(s)
		}
		if progress != nil {
			progress(c.ended - before)
		}
	}
	return c.result(), nil
}

func (c *cluster) result() Result {
	r := Result{
		Label:      c.config.Label,
		Placement:  cmp.Or(c.config.Placement, placement.Default),
		Eviction:   cmp.Or(c.config.Eviction, eviction.Default),
		Edges:      c.config.Edges,
		Arrival:    cmp.Or(c.config.Arrival, Direct),
		Cache:      c.config.Cache.String(),
		Capacity:   cmp.Or(c.config.Cache.Unit, Objects),
		CacheSize:  c.config.Cache.Of(c.trace.set),
		Seed:       c.config.Seed,
		Synthetic:  c.trace.set.Synthetic,
		Figures:    c.tally.Figures(),
		OriginLoad: c.tally.OriginLoad(),
	}
	if c.trace.drawn {
		r.Theta = new(c.trace.theta)
	}
	if c.config.hasDisk() {
		r.Disk, r.DiskSize, r.PlainDisk = c.config.Disk.String(), c.diskSize, c.config.PlainDisk
	}
	for _, e := range c.edges {
		if e.disk != nil {
			r.DiskObjects += e.disk.objects
		}
	}
	if r.Requests > 0 {
		r.DiskHitRatio = float64(c.diskHits) / float64(r.Requests)
		r.DiskWrites = float64(c.written) / max(c.totalBytes, 1)
		r.Moved = float64(c.moved) / float64(r.Requests)
		r.ResponseMS = c.totalMS / float64(r.Requests)
		r.ThroughputMbps = c.totalBytes * 8 / 1e3 / c.totalMS
	}
	return r
}
