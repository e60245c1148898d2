package cluster

import (
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/wait"
)

// frozen is a gap between checks that shows the process was stopped for long
// enough to have missed a purge.
const frozen = 4 * time.Second

type watermarked interface{ SetWatermark(store.Time) }

// A lease bounds how long an edge serves an object whose purge it has missed.
// A purge at time P concerns what was fetched before P. So an edge that is cut
// off has the store revalidate all that was fetched more than one lease ago,
// and by P plus the lease nothing of the kind is served as it is.
type lease struct {
	store  watermarked
	length time.Duration // 0 is no bound
	step   time.Duration // between checks

	mu sync.Mutex
	// renewed is a time up to which the edge has applied every purge.
	renewed store.Time
	// doubted is when the edge last had reason to think it was missing some.
	doubted store.Time
	checked store.Time
	// floor is the least that the watermark may be. No renewal lifts it, since the purges that it stands for are lost.
	floor store.Time
}

func newLease(s watermarked, length time.Duration) *lease {
	now := store.Now()
	l := &lease{store: s, length: length, step: wait.Beat, renewed: now, checked: now}
	if length > 0 {
		l.step = max(min(l.step, length/10), time.Millisecond)
	}
	return l
}

// renew takes the time at which a heartbeat was sent, not that of its echo,
// which may have been long on the way.
func (l *lease) renew(sent store.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.renewed = max(l.renewed, sent)
	l.enforce(store.Now())
}

// doubt has all that is held now revalidated, until the lease is renewed.
func (l *lease) doubt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.doubted = store.Now()
	l.enforce(l.doubted)
}

func (l *lease) check(now store.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.checked) > frozen {
		l.doubted = now
	}
	l.checked = now
	l.enforce(now)
}

// revalidateBefore has all that was fetched before t revalidated, however long it stays.
func (l *lease) revalidateBefore(t store.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.floor = max(l.floor, t)
	l.enforce(store.Now())
}

func (l *lease) enforce(now store.Time) { l.store.SetWatermark(max(l.floor, l.watermark(now))) }

// lapsed reports whether anything has to be revalidated for want of the lease.
func (l *lease) lapsed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.watermark(store.Now()) != 0
}

func (l *lease) watermark(now store.Time) (watermark store.Time) {
	if l.doubted >= l.renewed {
		watermark = l.doubted
	}
	// Two steps ahead, so that the bound holds until a check that comes late.
	if expired := now.Add(2*l.step - l.length); l.length > 0 && expired > l.renewed {
		watermark = max(watermark, expired)
	}
	return watermark
}

// doubtedSince reports whether it takes a heartbeat later than t to renew the lease.
func (l *lease) doubtedSince(t store.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.doubted >= t
}

// age is the time since the edge last knew that it had every purge.
func (l *lease) age() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return store.Now().Sub(l.renewed)
}

// A sharedWatermark gives the store the later of two leases' watermarks.
type sharedWatermark struct {
	mu    sync.Mutex
	store watermarked
	parts [2]store.Time
}

type watermarkPart struct {
	*sharedWatermark
	index int
}

func (p watermarkPart) SetWatermark(t store.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.parts[p.index] = t
	p.store.SetWatermark(max(p.parts[0], p.parts[1]))
}

// serveRegions gives the follower a second lease, for the purges of other regions.
func (f *follower) serveRegions(s watermarked, purgeLease time.Duration) {
	shared, length := &sharedWatermark{store: s}, region.Lease(purgeLease)
	f.lease = newLease(watermarkPart{shared, 0}, length)
	f.regions = &regions{
		lease: newLease(watermarkPart{shared, 1}, length), writes: f.writes.recent,
		advanced: make(chan struct{}), stuck: map[string]*api.LogPosition{},
	}
	// A new edge can copy from its peers what they fetched while another region was already silent.
	f.regions.lease.renewed = f.started.Add(-length)
	if purgeLease > 0 {
		f.heartbeat = min(f.heartbeat, region.Heartbeat(purgeLease))
	}
}

func (f *follower) leases() []*lease {
	if f.regions == nil {
		return []*lease{f.lease}
	}
	return []*lease{f.lease, f.regions.lease}
}

func (f *follower) keepLease() {
	leases := f.leases()
	for range wait.Ticks(f.jobs.Life, f.lease.step) {
		for _, l := range leases {
			l.check(store.Now())
		}
	}
}
