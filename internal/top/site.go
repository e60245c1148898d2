package top

import (
	"cmp"
	"math/rand/v2"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/internal/config"
)

// Site has the exact counts of one configured site, since the edge started.
type Site struct {
	name string
	// shards are chosen at random, so that cores rarely share a cache line. Their Hits are the requests that were
	// not, which spares a hit an addition.
	shards []siteShard

	// The Counter's lock guards these. settings is nil for the requests of no site.
	settings *config.Site
	// before has the totals at the start of each step in the window.
	before recent
}

type siteShard struct {
	counts [columns]atomic.Int64
	_      [64 - 8*columns]byte
}

func (s *Site) shard(random uint32) *siteShard { return &s.shards[random&uint32(len(s.shards)-1)] }

func (s *Site) count(random uint32, c *Counts) {
	shard := s.shard(random)
	for column, n := range c {
		if Column(column) == Hits {
			n = c[Requests] - n
		}
		if n != 0 {
			shard.counts[column].Add(n)
		}
	}
}

// Received counts bytes of a body as they come from the origin.
func (s *Site) Received(n int) { s.shard(rand.Uint32()).counts[OriginBytes].Add(int64(n)) }

func (s *Site) total() (total Counts) {
	for i := range s.shards {
		for column := range total {
			total[column] += s.shards[i].counts[column].Load()
		}
	}
	total[Hits] = max(total[Requests]-total[Hits], 0)
	return total
}

// noSite stands for the site of a request whose host is unknown.
const noSite = "(no site)"

// SetSites makes these the sites that are counted, and returns the counts of each, with those of no site under nil.
// A site that keeps its name keeps its counts.
func (c *Counter) SetSites(sites []*config.Site) map[*config.Site]*Site {
	c.mu.Lock()
	defer c.mu.Unlock()
	bySettings, byName := map[*config.Site]*Site{}, map[string]*Site{}
	for _, settings := range append([]*config.Site{nil}, sites...) {
		name := noSite
		if settings != nil {
			name = settings.Name()
		}
		s := cmp.Or(byName[name], c.sites[name])
		if s == nil {
			s = &Site{name: name, shards: make([]siteShard, min(len(c.shards), 8))}
		}
		s.settings, bySettings[settings], byName[name] = settings, s, s
	}
	c.sites = byName
	return bySettings
}

func siteMetric(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"site"}, nil)
}

var (
	siteCounters = map[Column]*prometheus.Desc{
		Requests:       siteMetric("covey_site_requests_total", "Requests from clients, at the edge that they reached."),
		Bytes:          siteMetric("covey_site_response_bytes_total", "Body bytes sent to clients."),
		Errors:         siteMetric("covey_site_errors_total", "Responses to clients that were 5xx or broke off."),
		OriginRequests: siteMetric("covey_site_origin_requests_total", "Attempts at the site's origins, at the edge that made them."),
		OriginBytes:    siteMetric("covey_site_origin_bytes_total", "Body bytes read from the site's origins."),
	}
	siteCached = prometheus.NewDesc("covey_site_cached_bytes",
		"What the site's responses take of memory, and an estimate from a sample of what they take of the disks.", []string{"site", "tier"}, nil)
)

// Describe makes a Counter a prometheus.Collector.
func (c *Counter) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range siteCounters {
		descs <- desc
	}
	descs <- siteCached
}

// Collect sends the metrics of each configured site.
func (c *Counter) Collect(out chan<- prometheus.Metric) {
	inMemory, onDisk := c.cached.InMemory(), c.cached.OnDisk()
	c.mu.Lock()
	sites := c.sites
	c.mu.Unlock()
	for name, s := range sites {
		if name == noSite {
			continue
		}
		total := s.total()
		for column, desc := range siteCounters {
			out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(total[column]), name)
		}
		out <- prometheus.MustNewConstMetric(siteCached, prometheus.GaugeValue, float64(inMemory[name]), name, "memory")
		if onDisk != nil {
			out <- prometheus.MustNewConstMetric(siteCached, prometheus.GaugeValue, float64(onDisk[name]), name, "disk")
		}
	}
}
