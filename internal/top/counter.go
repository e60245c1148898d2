package top

import (
	"context"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/wait"
)

// The tables that can be asked for.
const (
	BySite   = "site"
	ByPath   = "path"
	ByURL    = "url"
	ByClient = "client"
	ByAgent  = "agent"
	ByReason = "reason"
)

// Tables lists them.
var Tables = []string{BySite, ByPath, ByURL, ByClient, ByAgent, ByReason}

// The tables that advice rests on. They leave hits out, and their keys have two parts.
const (
	byPathAndReason   = "path,reason"
	byPathAndClient   = "path,client"
	byFolderAndReason = "folder,reason"
	byPageAndTracking = "page,tracking"
)

var sampledTables = []string{ByPath, ByURL, ByClient, ByAgent, ByReason, byPathAndReason, byPathAndClient, byFolderAndReason, byPageAndTracking}

// Requests are sampled in two classes, so that a flood of small hits leaves the count of the others exact.
const (
	light = iota
	heavy
	classes

	heavyBytes = 1 << 20
)

// drainInterval is how often the reservoirs are emptied into the tables.
const drainInterval = 250 * time.Millisecond

// Counter counts one edge's traffic. A request adds to its site's counts and is offered to one of several reservoirs.
// Only Run and those who ask touch the tables, so their work is bounded however many requests there are.
type Counter struct {
	api.UnimplementedTopServiceServer
	shards []*[classes]reservoir
	cached Cached
	bytes  int64

	mu      sync.Mutex
	started time.Time
	step    int64
	sites   map[string]*Site // replaced, never changed
	tables  map[string]*table
	latency [steps]struct{ client, origin histogram }
	// sampledUntil is, for each class, the first step in whose window every request was counted.
	sampledUntil [classes]int64
	spare        [classes][]sample
	url, scratch []byte
}

// Cached tells how many bytes each site has in the cache, by its name.
type Cached interface {
	InMemory() map[string]int64
	// OnDisk is an estimate, and nil if there is none.
	OnDisk() map[string]int64
}

// NewCounter returns a Counter whose tables suit an edge with so much memory.
func NewCounter(memory int64, cached Cached) *Counter {
	rows := int(min(max(memory>>20, keptShare), 512))
	shards := 1 << bits.Len(uint(min(runtime.GOMAXPROCS(0), 16, rows/keptShare)-1))
	now := time.Now()
	c := &Counter{cached: cached, started: now, step: stepOf(now), tables: map[string]*table{}}
	for _, name := range sampledTables {
		c.tables[name] = newTable(rows)
	}
	sizes := [classes]int{light: min(rows, 256) / shards, heavy: 2 * rows / shards}
	for range shards {
		c.shards = append(c.shards, new([classes]reservoir))
	}
	for class, size := range sizes {
		for _, shard := range c.shards {
			shard[class].size, shard[class].samples = int64(size), make([]sample, 0, size)
		}
		c.spare[class] = make([]sample, 0, size)
		c.bytes += int64((shards+1)*size) * int64(unsafe.Sizeof(sample{}))
	}
	const perIndexEntry = 48
	c.bytes += int64(len(c.tables)*rows) * int64(unsafe.Sizeof(row{})+perIndexEntry)
	return c
}

// Bytes returns the memory that the tables and reservoirs take.
func (c *Counter) Bytes() int64 { return c.bytes }

// Count allocates nothing, and takes a lock only for a request that is sampled.
func (c *Counter) Count(r *Request) {
	random, class := rand.Uint32(), light
	if r.Reason != "" || r.Counts[Errors] > 0 || r.Counts[Bytes] >= heavyBytes {
		class = heavy
	}
	c.shards[random&uint32(len(c.shards)-1)][class].offer(r)
	r.Site.count(random, &r.Counts) // Last, so that whoever sees a request in the metrics finds it in the tables.
}

// Run keeps the tables up to date until ctx ends.
func (c *Counter) Run(ctx context.Context) {
	for range wait.Ticks(ctx, drainInterval) {
		c.mu.Lock()
		c.drain(time.Now())
		c.mu.Unlock()
	}
}

func stepOf(t time.Time) int64 { return t.UnixNano() / int64(step) }

// drain counts what the reservoirs hold in the step under way, and then begins any that are due.
func (c *Counter) drain(now time.Time) {
	for _, shard := range c.shards {
		for class := range shard {
			samples, requests := shard[class].swap(c.spare[class])
			held := int64(len(samples))
			if c.spare[class] = samples; requests > held {
				c.sampledUntil[class] = c.step + steps
			}
			for i := range held {
				c.tally(&samples[i], requests*(i+1)/held-requests*i/held)
			}
		}
	}
	// Adding to the start follows the monotonic clock, so steps never go back.
	due := stepOf(c.started.Add(now.Sub(c.started)))
	for c.step = max(c.step, due-steps); c.step < due; {
		c.step++
		for _, t := range c.tables {
			t.begin(c.step)
		}
		for _, s := range c.sites {
			s.before[c.step%steps] = s.total()
		}
		clear(c.latency[c.step%steps:][:1])
	}
}

// tally counts a sample that stands for so many requests.
func (c *Counter) tally(s *sample, requests int64) {
	var counts Counts
	counts.add(&s.counts, requests)
	latency := &c.latency[c.step%steps]
	if counts[Requests] > 0 {
		latency.client.observe(s.took, requests)
	}
	if asked := s.counts[OriginRequests]; asked > 0 {
		latency.origin.observe(time.Duration(s.counts[OriginTime]/asked), asked*requests)
	}

	add := func(table, key, detail string) { c.tables[table].add(c.step, s.site, key, detail, &counts) }
	c.url = redact.AppendURL(c.url[:0], view(s.url[:s.urlSize]))
	url, client := view(c.url), view(s.client[:s.clientSize])
	path, _, _ := strings.Cut(url, "?")
	add(ByPath, path, "")
	add(ByURL, url, "")
	add(ByClient, client, "")
	add(ByAgent, view(s.agent[:s.agentSize]), "")
	if s.reason == "" {
		return
	}
	add(ByReason, s.reason, "")
	add(byPathAndReason, path, s.reason)
	add(byPathAndClient, path, client)
	add(byFolderAndReason, folderOf(path), s.reason)
	if s.reason == reasonAbsent {
		if page, tracking := c.splitTracking(url); tracking != "" {
			add(byPageAndTracking, page, tracking)
		}
	}
}

// folderOf returns a path up to the slash after its first segment, or else up to the one before.
func folderOf(path string) string {
	root := strings.IndexByte(path, '/') + 1
	return path[:root+strings.IndexByte(path[root:], '/')+1]
}

// splitTracking returns a URL without the parameters that only tell where a visitor came from, and their names. It
// finds none if part of the rest is hidden, since that may be what tells the pages apart.
func (c *Counter) splitTracking(url string) (page, names string) {
	path, query, _ := strings.Cut(url, "?")
	text, separator := c.scratch[:0], byte('?')
	text = append(text, path...)
	for pair := range strings.SplitSeq(query, "&") {
		if !isTracking(pair) {
			text, separator = append(append(text, separator), pair...), '&'
		}
	}
	end := len(text)
	for pair := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(pair, "="); isTracking(pair) && len(text)-end+len(name) < maxClient {
			text = append(append(text, name...), ' ')
		}
	}
	if c.scratch, page = text, view(text[:end]); strings.Contains(page, redact.Mark) || strings.HasSuffix(page, "...") {
		return "", ""
	}
	return page, view(text[end:])
}

func isTracking(pair string) bool {
	switch name, _, _ := strings.Cut(pair, "="); name {
	case "gclid", "gbraid", "wbraid", "dclid", "fbclid", "msclkid", "ttclid", "twclid", "yclid", "srsltid":
		return true
	}
	return strings.HasPrefix(pair, "utm_")
}
