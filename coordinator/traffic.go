package coordinator

import (
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/placement"
)

const (
	ticksPerSample = 5
	// Rates are taken over this many samples: three seconds.
	windowSamples = 6
)

// A meter adds up reports of traffic, and tells its recent rates.
type meter struct {
	total  api.Traffic
	window []reading // oldest first
}

type reading struct {
	at                     time.Time
	requests, hits, origin uint64
}

func (m *meter) add(t *api.Traffic) {
	m.total.Requests += t.GetRequests()
	m.total.Hits += t.GetHits()
	m.total.Views += t.GetViews()
	m.total.OriginRequests += t.GetOriginRequests()
	m.total.MovedObjects += t.GetMovedObjects()
	m.total.MovedBytes += t.GetMovedBytes()
}

func (m *meter) totals() *api.Traffic { return proto.CloneOf(&m.total) }

func (m *meter) sample(now time.Time) {
	m.window = append(m.window, reading{now, m.total.Requests, m.total.Hits, m.total.OriginRequests})
	if len(m.window) > windowSamples+1 {
		m.window = m.window[1:]
	}
}

func (m *meter) rates() *api.Rates {
	if len(m.window) < 2 {
		return new(api.Rates)
	}
	from, to := m.window[0], m.window[len(m.window)-1]
	seconds, requests := to.at.Sub(from.at).Seconds(), float64(to.requests-from.requests)
	return &api.Rates{
		RequestsPerSecond:       requests / seconds,
		HitRatio:                float64(to.hits-from.hits) / max(requests, 1),
		OriginRequestsPerSecond: float64(to.origin-from.origin) / seconds,
	}
}

// spread estimates how closely viewed pages sit together, from a sample of views.
type spread struct {
	edges, aggregation, views float64 // older views count for less
	looked                    int     // pages, since the last sample
}

func (s *spread) observe(p *placement.Placer, v *api.View) {
	const maxPagesPerSample = 64
	if s.looked == maxPagesPerSample {
		return
	}
	s.looked++
	if page, _ := p.Page(v.Page); len(page.Held) > 0 {
		s.edges += float64(len(page.Held)) * float64(v.Count)
		s.aggregation += placement.Aggregation(slices.Collect(maps.Values(page.Held))) * float64(v.Count)
		s.views += float64(v.Count)
	}
}

func (s *spread) sample() {
	const kept = 1 - 1.0/windowSamples
	if s.looked > 0 {
		s.edges, s.aggregation, s.views, s.looked = s.edges*kept, s.aggregation*kept, s.views*kept, 0
	}
}

func (s *spread) meanEdges() float64       { return s.perView(s.edges) }
func (s *spread) meanAggregation() float64 { return s.perView(s.aggregation) }

func (s *spread) perView(sum float64) float64 {
	if s.views == 0 {
		return 0
	}
	return sum / s.views
}

func (c *Coordinator) sample(now time.Time) {
	c.traffic.sample(now)
	c.spread.sample()
	c.remember(now)
	var disks []*api.DiskStatus
	for _, s := range c.term.sessions {
		s.traffic.sample(now)
		if !s.member.Draining {
			disks = append(disks, s.disk)
		}
	}
	before, serving := c.scaler.wanted, len(disks)
	c.scaler.holding = edgesHolding(disks)
	c.scaler.observe(now, c.traffic.rates().RequestsPerSecond, serving)
	if c.scaler.wanted != before {
		c.log.Debug("the wanted number of edges has changed", "wanted", c.scaler.wanted, "edges", serving)
	}
}

// remember goes by the clock, as the edges' histories do: a busy machine drops ticks.
func (c *Coordinator) remember(now time.Time) {
	t := c.term
	if t.historyEnd.IsZero() {
		t.historyEnd = now
	}
	for ; now.Sub(t.historyEnd) >= survey.HistoryStep; t.historyEnd = t.historyEnd.Add(survey.HistoryStep) {
		t.history = survey.Remember(t.history, &api.Moment{Recent: c.traffic.rates(), EdgesPerPage: c.spread.meanEdges()})
	}
}
