package cluster

import (
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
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

// reports gathers what the coordinator has not been told yet.
type reports struct {
	// Requests are counted in several cache lines, so that cores rarely share one.
	served [16]struct {
		hits, misses atomic.Uint64
		_            [48]byte
	}
	views, origin, movedObjects, movedBytes atomic.Uint64

	// told holds a mark for each link reported lately. A new salt voids them.
	told     []atomic.Uint64
	salt     atomic.Uint64
	hitLinks atomic.Int32 // how many more may be reported in this interval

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

func newReports(memory int64) *reports {
	return &reports{
		told:   make([]atomic.Uint64, tableLength(memory/(4<<10), 1<<8, 1<<18)),
		viewed: map[uint64]*api.View{}, outdated: make(chan uint64, maxRecalls),
	}
}

func (r *reports) size() int64 { return 8 * int64(len(r.told)) }

// Served counts a cacheable request that this edge answered from its cache or
// filled, and learns that the object occurs in the page, if that is not 0.
func (n *Node) Served(object, page uint64, hit bool) {
	r := n.reports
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

func (r *reports) link(object, page uint64, hit bool) {
	const odd = 0x9e3779b97f4a7c15 // keeps a document, which is its own page, from cancelling out
	mark := object + page*odd
	slot := &r.told[(mark>>32)&uint64(len(r.told)-1)]
	// A miss is always told, since that is what earns the object its next prefetch.
	if mark ^= r.salt.Load(); hit && slot.Load() == mark {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if hit {
		r.hitLinks.Add(-1)
	}
	if r.to != nil && len(r.links) < 2*maxLinks {
		r.links = append(r.links, page, object)
		slot.Store(mark)
	}
}

// Viewed counts a navigation to a page. It does not keep the string.
func (n *Node) Viewed(pageName string) {
	r, page := n.reports, placement.ID(pageName)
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
func (r *reports) addScan(scan *api.LearnRequest) bool {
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
func (n *Node) OriginRequested() { n.reports.origin.Add(1) }

func (r *reports) Inserted(id uint64, size int64) { r.hold(id, r.weight(size)) }
func (r *reports) Evicted(id uint64)              { r.hold(id, -1) }

// weight is an object's size in the unit of the edge's capacity.
func (r *reports) weight(size int64) int64 {
	if r.countsObjects {
		return 1
	}
	return max(size, 1)
}

func (r *reports) hold(id uint64, size int64) {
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
func (r *reports) reset(to *link) {
	r.takeTraffic()
	r.repeatLinks()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.to, r.overflow, r.holdings, r.links = to, false, nil, nil
	r.scans, r.scanBytes = nil, 0
	clear(r.viewed)
}

// repeatLinks has every link reported once more, which keeps it in the list.
func (r *reports) repeatLinks() { r.salt.Store(rand.Uint64()) }

// takeHoldings also reports whether changes were lost, which only a new inventory can make good.
func (r *reports) takeHoldings() (changes *api.Holdings, lost bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changes, lost = r.holdings, r.overflow
	r.holdings, r.overflow = nil, false
	return changes, lost
}

// takeEvents takes what has been learned of pages.
func (r *reports) takeEvents(out *api.LinkRequest) {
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
func (r *reports) takeTraffic() *api.Traffic {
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
