package coordinator

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
)

const (
	// Between these shares of the set rate nothing changes, so a load that
	// hovers at a boundary does not add and remove an edge in turn.
	growAbove   = 1.1
	shrinkBelow = 0.85
	// learningTime is how long a new leader takes the cluster's size as given.
	learningTime = 5 * time.Second
)

// A scaler turns load into the wanted number of edges. It grows at once, and
// shrinks only after the load has stayed low for the cooldown.
type scaler struct {
	perEdge     float64
	least, most int
	cooldown    time.Duration

	// holding is how many edges it takes to hold what is on the disks.
	holding int

	wanted   int
	began    time.Time
	lowSince time.Time
	lowPeak  int // the most that were needed since then
}

func newScaler(cfg *config.Config) scaler {
	return scaler{
		perEdge: cfg.AutoscaleRate, least: cfg.AutoscaleMin, most: max(cfg.AutoscaleMax, cfg.AutoscaleMin),
		cooldown: cfg.AutoscaleCooldown, wanted: cfg.AutoscaleMin,
	}
}

func (s *scaler) observe(now time.Time, rate float64, serving int) {
	if s.began.IsZero() {
		s.began = now
	}
	if now.Sub(s.began) < learningTime {
		// Otherwise a restart of the coordinator would ask for the fewest edges.
		s.wanted = max(s.wanted, min(serving, s.most))
	}
	needed := s.edgesFor(rate / shrinkBelow)
	switch {
	case s.edgesFor(rate/growAbove) > s.wanted:
		s.wanted, s.lowSince = s.edgesFor(rate), time.Time{}
	case needed >= s.wanted:
		s.lowSince = time.Time{}
	case s.lowSince.IsZero():
		s.lowSince, s.lowPeak = now, needed
	default:
		s.lowPeak = max(s.lowPeak, needed)
		if now.Sub(s.lowSince) >= s.cooldown {
			// What has no room elsewhere is fetched again, so the origin is given one edge's worth at a time.
			s.wanted, s.lowSince = max(s.lowPeak, min(s.holding, s.wanted-1)), time.Time{}
		}
	}
}

func (s *scaler) edgesFor(rate float64) int {
	return max(int(min(math.Ceil(rate/s.perEdge), float64(s.most))), s.least)
}

// edgesHolding returns how many edges have room for all that is on the disks, whichever of them are the ones to stay.
func edgesHolding(disks []*api.DiskStatus) (n int) {
	var used int64
	for _, d := range disks {
		used += d.GetUsed()
	}
	slices.SortFunc(disks, func(a, b *api.DiskStatus) int { return cmp.Compare(a.GetCapacity(), b.GetCapacity()) })
	for ; used > 0 && n < len(disks); n++ {
		used -= disks[n].GetCapacity()
	}
	return n
}

// WantedEdges returns how many edges the present load calls for, or 0 on standby.
func (c *Coordinator) WantedEdges() int {
	if !c.lockIfLeading() {
		return 0
	}
	defer c.mu.Unlock()
	return c.scaler.wanted
}
