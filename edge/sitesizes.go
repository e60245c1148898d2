package edge

import (
	"sync"
	"time"

	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// A walk is not repeated until about a hundred times what it costs has passed. That goes by the work done and not by
// the clock, so that a busy moment does not leave a small cache's figures stale.
const (
	restPerEntry = 20 * time.Microsecond
	restPerRow   = time.Microsecond
	restPerLabel = 250 * time.Millisecond
)

// siteSizes tells what each site takes of the store, by its name. It works only when it is asked.
type siteSizes struct {
	edge *Edge

	memory struct {
		sync.Mutex
		settings *request.Settings
		bySite   map[string]int64
		until    time.Time
	}
	disk struct {
		sync.Mutex
		byHost   map[string]int64
		sampling bool
		until    time.Time
	}
}

// InMemory is exact, as of up to a minute ago.
func (s *siteSizes) InMemory() map[string]int64 {
	m := &s.memory
	m.Lock()
	defer m.Unlock()
	if began, settings := time.Now(), s.edge.settings.Load(); began.After(m.until) || settings != m.settings {
		var rest time.Duration
		m.settings, m.bySite = settings, map[string]int64{}
		for host, size := range s.edge.store.MemoryByHost() {
			addToSite(m.bySite, settings, host, size)
			rest += restPerEntry
		}
		m.until = began.Add(min(rest, time.Minute))
	}
	return m.bySite
}

// OnDisk returns the last estimate, or nil if there is none. It starts the next if that is due, and does not wait,
// since a scrape must not hang with a device.
func (s *siteSizes) OnDisk() map[string]int64 {
	d := &s.disk
	d.Lock()
	defer d.Unlock()
	if s.edge.hasDisk && !d.sampling && time.Now().After(d.until) {
		d.sampling = true
		go s.sampleDisk()
	}
	if d.byHost == nil {
		return nil
	}
	bySite, settings := map[string]int64{}, s.edge.settings.Load()
	for host, size := range d.byHost {
		addToSite(bySite, settings, host, size)
	}
	return bySite
}

func (s *siteSizes) sampleDisk() {
	byHost, rest := map[string]int64{}, time.Duration(s.edge.store.Stats().DiskEntries)*restPerRow
	for host, size := range store.DiskByHost(s.edge.store) {
		byHost[host] += size
		rest += restPerLabel
	}
	d := &s.disk
	d.Lock()
	defer d.Unlock()
	d.byHost, d.sampling, d.until = byHost, false, time.Now().Add(rest)
}

func addToSite(bySite map[string]int64, settings *request.Settings, host string, size int64) {
	if site := settings.Sites.Site(host); site != nil {
		bySite[site.Name()] += size
	}
}
