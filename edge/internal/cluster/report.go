package cluster

import (
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// What one report may carry. Views and links past these are left out; they come
// again if they matter.
const (
	maxHoldings = 1 << 17
	maxViews    = 1 << 10
	maxLinks    = 1 << 12
	// maxHitLinks is for each report interval. It bounds what hits, which
	// otherwise cost the coordinator nothing, can add to its work.
	maxHitLinks  = 1024
	maxPageName  = 512
	maxScanBytes = 256 << 10
)

// Reports gathers what the coordinator has not been told yet.
type Reports struct {
	// Requests are counted in several cache lines, so that cores rarely share one.
	served [16]struct {
		hits, misses atomic.Uint64
		_            [48]byte
	}
	views, origin, movedObjects, movedBytes atomic.Uint64

	// told holds a mark for each link reported lately. A new salt voids them.
	told     lossy.Table[struct{}]
	salt     atomic.Uint64
	hitLinks atomic.Int32 // how many more may be reported in this interval

	metrics       *metrics
	countsObjects bool
	outdated      chan uint64

	mu        sync.Mutex
	to        *link // nil while there is nobody to report to
	overflow  bool
	holdings  *api.Holdings
	links     []uint64
	viewed    map[uint64]*api.View
	scans     []*api.LearnRequest
	scanBytes int
}

func newReports(memory int64, countsObjects bool, m *metrics) *Reports {
	return &Reports{
		told: lossy.New[struct{}](int(min(max(memory>>12, 1<<8), 1<<18))), countsObjects: countsObjects, metrics: m,
		viewed: map[uint64]*api.View{}, outdated: make(chan uint64, maxRecalls),
	}
}

// Served counts a cacheable request that this edge answered from its cache or
// filled, and learns that the object occurs in the page, if that is not 0.
func (r *Reports) Served(object, page uint64, hit bool) {
	counter := &r.served[rand.Uint32()%uint32(len(r.served))]
	if hit {
		counter.hits.Add(1)
	} else {
		counter.misses.Add(1)
	}
	if page != 0 && (!hit || r.hitLinks.Load() > 0) {
		r.link(object, page, hit)
	}
}

func (r *Reports) link(object, page uint64, hit bool) {
	const odd = 0x9e3779b97f4a7c15 // keeps a document, which is its own page, from cancelling out
	mark := (object + page*odd) ^ r.salt.Load()
	// A miss is always told, since that is what earns the object its next prefetch.
	if _, told := r.told.Get(mark); hit && told {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if hit {
		r.hitLinks.Add(-1)
	}
	if r.to != nil && len(r.links) < 2*maxLinks {
		r.links = append(r.links, page, object)
		r.told.Put(mark, struct{}{})
	}
}

// Viewed counts a navigation to a page. It does not keep the string.
func (r *Reports) Viewed(pageName string) {
	page := placement.ID(pageName)
	r.views.Add(1)
	r.mu.Lock()
	defer r.mu.Unlock()
	v := r.viewed[page]
	if v == nil {
		if r.to == nil || len(r.viewed) == maxViews {
			return
		}
		v = &api.View{Page: page, Name: text(pageName[:min(len(pageName), maxPageName)])}
		r.viewed[page] = v
	}
	v.Count++
}

// addScan reports whether the next report has room for it.
func (r *Reports) addScan(scan *api.LearnRequest) bool {
	size := proto.Size(scan)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.to == nil || r.scanBytes+size > maxScanBytes {
		return false
	}
	r.scans, r.scanBytes = append(r.scans, scan), r.scanBytes+size
	return true
}

// text copies s into a string that protobuf accepts.
func text(s string) string { return strings.Clone(strings.ToValidUTF8(s, "\uFFFD")) }

// OriginRequested counts a request sent to an origin.
func (r *Reports) OriginRequested() { r.origin.Add(1) }

// Inserted is for the store to call.
func (r *Reports) Inserted(id uint64, size int64) { r.hold(id, r.weight(size)) }

// Evicted is for the store to call.
func (r *Reports) Evicted(id uint64) { r.hold(id, -1) }

// weight is an object's size in the unit of the edge's capacity.
func (r *Reports) weight(size int64) int64 {
	if r.countsObjects {
		return 1
	}
	return max(size, 1)
}

func (r *Reports) hold(id uint64, size int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.to == nil:
		return
	case r.holdings == nil:
		r.holdings = new(api.Holdings)
	case len(r.holdings.Objects) == maxHoldings:
		r.overflow = true
		return
	case len(r.holdings.Objects) == inventoryChunk:
		r.to.wake() // a large purge evicts more in one interval than a report holds
	}
	r.holdings.Objects, r.holdings.Sizes = append(r.holdings.Objects, id), append(r.holdings.Sizes, size)
}

// reset forgets all that has gathered, when a link begins or ends.
func (r *Reports) reset(to *link) {
	r.takeTraffic()
	r.repeatLinks()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.to, r.overflow, r.holdings, r.links = to, false, nil, nil
	r.scans, r.scanBytes = nil, 0
	clear(r.viewed)
}

// repeatLinks has every link reported once more, which keeps it in the list.
func (r *Reports) repeatLinks() { r.salt.Store(rand.Uint64()) }

// takeHoldings also reports whether changes were lost, which only a new inventory can make good.
func (r *Reports) takeHoldings() (changes *api.Holdings, lost bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changes, lost = r.holdings, r.overflow
	r.holdings, r.overflow = nil, false
	return changes, lost
}

// takeEvents takes what has been learned of pages.
func (r *Reports) takeEvents(out *api.LinkRequest) {
	r.mu.Lock()
	defer r.mu.Unlock()
	out.Links, r.links = r.links, nil
	out.Scans, r.scans, r.scanBytes = r.scans, nil, 0
	for _, v := range r.viewed {
		out.Views = append(out.Views, v)
	}
	clear(r.viewed)
}

// takeTraffic begins a new interval.
func (r *Reports) takeTraffic() *api.Traffic {
	r.hitLinks.Store(maxHitLinks)
	t := &api.Traffic{
		Views: r.views.Swap(0), OriginRequests: r.origin.Swap(0),
		MovedObjects: r.movedObjects.Swap(0), MovedBytes: r.movedBytes.Swap(0),
	}
	for i := range r.served {
		hits := r.served[i].hits.Swap(0)
		t.Hits += hits
		t.Requests += hits + r.served[i].misses.Swap(0)
	}
	return t
}

// moved counts an entry that was copied in, which may be its object's first.
func (r *Reports) moved(first bool, bytes int) {
	if first {
		r.movedObjects.Add(1)
		r.metrics.movedObjects.Inc()
	}
	r.movedBytes.Add(uint64(bytes))
	r.metrics.movedBytes.Add(float64(bytes))
}

// Outdated has an object's spare copies recalled.
func (r *Reports) Outdated(id uint64) { wait.Offer(r.outdated, id) }
