package store

import (
	"context"
	"slices"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/internal/worth"
)

// A job is an entry on its way to a volume, and has a reference to it. Lookups and purges find it as if it were there.
type job struct {
	entry  *Entry
	page   uint64
	volume *volume
	// replaces is the record that it is written again in place of, if any.
	replaces *slot

	// Guarded by the stripe's lock.
	count     worth.Count
	cancelled bool
	charge    int64 // the entry's when the job began, since a parse may add to that
}

// queue is a stripe's jobs.
type queue struct {
	stripe    *stripe
	unwritten map[uint64][]*job // by ID: waiting, or being written, and not cancelled
	waiting   [][]*job          // by volume
	backlog   bool              // memory holds entries that found the disk behind
	// tickets has, by ID, what a sync must have covered before no record can come back that has left the index.
	tickets [256]uint64
}

func (q *queue) awaitsSync(id uint64) { q.tickets[uint8(id)] = q.stripe.store.disk.tickets.Add(1) }

func (q *queue) jobAt(a address) *job {
	for _, j := range q.unwritten[a.ID] {
		if j.entry.address() == a {
			return j
		}
	}
	return nil
}

// offer has an entry written if it is worth that, and reports whether it will be. That takes room in the queue,
// unless its volume is the one that has been awaited. The caller has a reference to the entry.
func (q *queue) offer(e *Entry, page uint64, count worth.Count, awaited *volume) bool {
	st := q.stripe
	t := &st.store.disk
	if len(t.volumes) == 0 || e.is(stateSpare|stateMemoryOnly|statePurged) {
		return false
	}
	v, hasBody := t.destination(e, page)
	if v != nil && !hasBody && !v.wants(st, count, e.Size()) {
		return false
	}
	if v == nil || v != awaited && v.queueFull() {
		q.backlog = true
		return false
	}
	j := &job{entry: e, page: page, volume: v, count: count}
	q.begin(j)
	q.waiting[v.number] = append(q.waiting[v.number], j)
	st.demand.remember(e.address(), 0)
	if wait.Signal(v.writeDue); v.queued.Load() >= min(v.queueLimit/4, v.log.BatchSize()) {
		wait.Signal(v.writeNow)
	}
	return true
}

func (q *queue) begin(j *job) {
	e := j.entry
	e.Retain()
	q.stripe.announce(e.id, e.objectSize(), e.is(stateTracked))
	q.stripe.store.census.count(e.Name, +1)
	q.unwritten[e.id] = append(q.unwritten[e.id], j)
	j.charge = e.charge
	j.volume.queued.Add(j.charge)
}

// unlist hides a job from lookups. Its writer must still call finish.
func (q *queue) unlist(j *job) {
	if j.cancelled {
		return
	}
	e := j.entry
	j.cancelled = true
	if q.unwritten[e.id] = slices.DeleteFunc(q.unwritten[e.id], func(other *job) bool { return other == j }); len(q.unwritten[e.id]) == 0 {
		delete(q.unwritten, e.id)
	}
	q.stripe.store.census.count(e.Name, -1)
	q.stripe.retract(e.id, e.is(stateTracked))
}

// cancel keeps a job from being written, or has it marked dead if it is being written now.
func (q *queue) cancel(j *job) {
	q.unlist(j)
	q.stripe.demand.remember(j.entry.address(), j.count)
	q.awaitsSync(j.entry.id)
}

func (q *queue) finish(j *job) {
	q.unlist(j)
	j.volume.queued.Add(-j.charge)
	j.entry.Release()
}

func (v *volume) queueFull() bool { return v.queued.Load() >= v.queueLimit }

// awaitRoom holds a fill to the pace of its device, so that a fast origin leaves no holes in a file. It returns the
// volume that has room, or nil, at once if it can tell, for one that is too slow to wait for.
func (t *tier) awaitRoom(e *Entry, page uint64) *volume {
	const longest = 3 * time.Second
	if e.is(stateSpare | stateMemoryOnly) {
		return nil
	}
	v, _ := t.destination(e, page)
	if v != nil && v.queueFull() && !t.progress.await(t.store.life, longest, func() (done, hopeless bool) { return !v.queueFull(), v.lagging() }) {
		return nil
	}
	return v
}

// AwaitDisk returns once the disk has caught up far enough that the next entry would not be kept off it for want of
// time. It is called between the entries of a bulk copy, and costs little if there is nothing to wait for. It syncs
// nothing, and returns at once if there is no disk, if that is stalled, or when ctx ends.
func (s *Store) AwaitDisk(ctx context.Context) {
	behind := func(v *volume) bool { return v.queueFull() && v.writable() }
	if t := &s.disk; slices.ContainsFunc(t.volumes, behind) {
		t.progress.await(ctx, time.Minute, func() (done, hopeless bool) {
			return !slices.ContainsFunc(t.volumes, behind), s.life.Err() != nil
		})
	}
}

// offerBacklog offers the entries in memory that found the disk behind, as far as the queue has room.
func (t *tier) offerBacklog() {
	s := t.store
	var entries []*Entry
	for i := range s.stripes {
		st, backlog := &s.stripes[i], false
		st.locked(func() { backlog, st.queue.backlog = st.queue.backlog, false })
		for shard := 0; backlog && shard < len(st.shards); shard++ {
			st.locked(func() {
				entries = st.shards[shard].snapshot(entries[:0])
				for _, e := range entries {
					if a := e.address(); !st.queue.backlog && s.rules.alive(e) && st.queue.jobAt(a) == nil && len(st.index.slotsAt(a, nil)) == 0 {
						st.queue.offer(e, 0, max(st.demand.history.Count(historyKey(a)), worth.Count(0).Requested()), nil)
					}
				}
				backlog = !st.queue.backlog
			})
		}
	}
}
