package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	syncInterval = time.Second
	// fewSegments are not given up to a full device. They are quicker to sweep than to fetch again.
	fewSegments = 4
)

// A syncer makes a volume's records, marks and notes durable.
type syncer struct {
	volume *volume
	// untrusted is why nothing that the folder held at the start may be used, if that is so.
	untrusted error
	// found and foundRules are what its notes held at the start.
	found      note
	foundRules []rule
	// synced is the last ticket that a sync has covered.
	synced atomic.Uint64

	syncing sync.Mutex
	// saved and savedGen are what the notes hold. noted is their size, or 0 if they must be replaced.
	saved    note
	savedGen uint32
	noted    int
	// disowned is set once the notes of a lost volume have been deleted.
	disowned bool
}

func (sy *syncer) keepSyncing(ctx context.Context) {
	for wait.On(ctx, sy.volume.syncDue) == nil {
		sy.sync()
	}
}

// keepHouse is apart from the syncer, since a chore may go through all of memory, and purges wait for syncs.
func (v *volume) keepHouse(ctx context.Context) {
	for range wait.Ticks(ctx, syncInterval) {
		wait.Signal(v.syncDue)
		v.doChores()
	}
}

func (v *volume) doChores() {
	if !v.usable() {
		return
	}
	if v.measure(); v.crowded(0, 0) {
		wait.Signal(v.writeDue)
	}
	if v.checkpointDue() {
		wait.Signal(v.maintenanceDue)
	}
	if v.tier.volumeFor(0, 0) == v { // One does it for all.
		v.tier.setBars()
		v.store.disk.offerBacklog()
		v.store.fit()
	}
}

// sync makes durable all records, marks and rules up to now, and then the cursor.
func (sy *syncer) sync() {
	v := sy.volume
	sy.syncing.Lock()
	defer sy.syncing.Unlock()
	if v.lost.Load() && !v.closed.Load() && !sy.disowned {
		sy.disowned = v.log.DropNotes() == nil
	}
	if !v.usable() {
		return
	}
	v.syncingSince.Store(int64(Now()))
	defer v.syncingSince.Store(0)
	ticket, n := v.tier.tickets.Load(), v.tier.notes.get()
	sy.syncMarks()
	if err := sy.saveNotes(n); err != nil {
		v.tier.faults.warn("a disk cannot record purges, and applies them in place", err)
		v.sweep()
	}
	sy.synced.Store(ticket)
	v.steps.Add(1)
	v.tier.progress.fire()
}

// syncMarks returns once each record that has left the index is marked for good, or gone.
func (sy *syncer) syncMarks() {
	v := sy.volume
	sy.awaitBatch()
	if failed, err := v.log.Sync(); err != nil {
		v.tier.faults.warn("part of a disk is failing and is dropped", err)
		v.reclaimer.retireAll(failed)
	}
}

// awaitBatch waits out a batch that was checked before now.
func (sy *syncer) awaitBatch() {
	sy.volume.writing.Lock()
	defer sy.volume.writing.Unlock()
}

// saveNotes takes the room from the records if it must.
func (sy *syncer) saveNotes(n note) error {
	err := sy.writeNotes(n)
	if segments := sy.volume.log.Segments(); disk.IsFull(err) && len(segments) > fewSegments {
		sy.volume.reclaimer.retireAll(segments[:1])
		err = sy.writeNotes(n)
	}
	return err
}

func (sy *syncer) writeNotes(n note) (err error) {
	v := sy.volume
	const slack = 64 << 10
	rules := &v.store.rules
	added, gen, unsweptBytes := rules.since(sy.savedGen)
	switch {
	case v.lost.Load(), sy.noted > 0 && n == sy.saved && gen == sy.savedGen:
		return nil
	case sy.noted == 0 || sy.noted > unsweptBytes+slack:
		added, gen = rules.unapplied()
		notes := n.encode(added)
		sy.noted, err = len(notes), v.log.ReplaceNotes(notes)
	default:
		notes := n.encode(added)
		sy.noted, err = sy.noted+len(notes), v.log.AppendNotes(notes)
	}
	if sy.saved, sy.savedGen = n, gen; err != nil {
		sy.noted = 0
	}
	return err
}

// awaitSync returns once every volume has covered a ticket. It gives up on one that takes longer than a request may
// wait: that volume's cursor then stays behind, so after a crash the purge log makes up for it.
func (t *tier) awaitSync(ticket uint64) {
	behind := func(v *volume) bool { return v.usable() && v.syncer.synced.Load() < ticket }
	waits := false
	for _, v := range t.volumes {
		if behind(v) {
			wait.Signal(v.syncDue)
			waits = true
		}
	}
	if !waits {
		return
	}
	t.progress.await(t.store.life, 2*disk.Patience, func() (done, hopeless bool) {
		for _, v := range t.volumes {
			if behind(v) && !overdue(&v.syncingSince, disk.Patience) {
				return false, false
			}
		}
		return true, false
	})
}
