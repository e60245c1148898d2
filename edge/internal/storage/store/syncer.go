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

// syncer is what a volume has made durable.
type syncer struct {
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

func (v *volume) keepSyncing(ctx context.Context) {
	for wait.On(ctx, v.syncDue) == nil {
		v.sync()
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
		v.store.offerBacklog()
		v.store.fit()
	}
}

// sync makes durable all records, marks and rules up to now, and then the cursor.
func (v *volume) sync() {
	v.syncing.Lock()
	defer v.syncing.Unlock()
	if v.lost.Load() && !v.closed.Load() && !v.disowned {
		v.disowned = v.log.DropNotes() == nil
	}
	if !v.usable() {
		return
	}
	v.syncingSince.Store(int64(Now()))
	defer v.syncingSince.Store(0)
	ticket, n := v.tier.tickets.Load(), v.tier.notes.get()
	v.syncMarks()
	if err := v.saveNotes(n); err != nil {
		v.tier.faults.warn("a disk cannot record purges, and applies them in place", err)
		v.sweep()
	}
	v.synced.Store(ticket)
	v.steps.Add(1)
	v.tier.progress.fire()
}

// syncMarks returns once each record that has left the index is marked for good, or gone.
func (v *volume) syncMarks() {
	v.awaitBatch()
	if failed, err := v.log.Sync(); err != nil {
		v.tier.faults.warn("part of a disk is failing and is dropped", err)
		v.retireAll(failed)
	}
}

// awaitBatch waits out a batch that was checked before now.
func (v *volume) awaitBatch() {
	v.writing.Lock()
	defer v.writing.Unlock()
}

// saveNotes takes the room from the records if it must.
func (v *volume) saveNotes(n note) error {
	err := v.writeNotes(n)
	if segments := v.log.Segments(); disk.IsFull(err) && len(segments) > fewSegments {
		v.retireAll(segments[:1])
		err = v.writeNotes(n)
	}
	return err
}

func (v *volume) writeNotes(n note) (err error) {
	const slack = 64 << 10
	rules := &v.store.rules
	added, gen, unsweptBytes := rules.since(v.savedGen)
	switch {
	case v.lost.Load(), v.noted > 0 && n == v.saved && gen == v.savedGen:
		return nil
	case v.noted == 0 || v.noted > unsweptBytes+slack:
		added, gen = rules.unapplied()
		notes := n.encode(added)
		v.noted, err = len(notes), v.log.ReplaceNotes(notes)
	default:
		notes := n.encode(added)
		v.noted, err = v.noted+len(notes), v.log.AppendNotes(notes)
	}
	if v.saved, v.savedGen = n, gen; err != nil {
		v.noted = 0
	}
	return err
}

// awaitSync returns once every volume has covered a ticket. It gives up on one that takes longer than a request may
// wait: that volume's cursor then stays behind, so after a crash the purge log makes up for it.
func (t *tier) awaitSync(ticket uint64) {
	behind := func(v *volume) bool { return v.usable() && v.synced.Load() < ticket }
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
