package store

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
)

// A listing first takes what has no record on disk, in order of ID, and then each volume's labels in the order of their
// writing. Entries mostly move the same way, so one that moves meanwhile may be listed twice, and is seldom missed.

const (
	// A page ends once it has looked at maxExamined entries, or has taken pageTime, however few it has found.
	maxExamined = 1 << 18
	pageTime    = time.Second
	// idBatch is how many of a shard's IDs are put in order at once.
	idBatch = 1 << 13

	cursorVersion = 1
)

// Why List returns no page.
var (
	ErrCursor      = errors.New("the cursor is not one that a listing gave")
	ErrDiskStalled = errors.New("its disk does not answer")
)

// Listed is a stored response in a listing. Its body must not be read.
type Listed struct {
	*Entry
	InMemory, OnDisk bool
}

// Listing asks for one page of a store's responses.
type Listing struct {
	// Cursor is what the previous page returned, or empty for the first.
	Cursor []byte
	// Limit is exceeded only if one name has more responses than that.
	Limit int
	// Wants may not keep its arguments.
	Wants func(name string, tags Tags) bool
}

// listCursor is in memory, before an ID, if volume is 0, and otherwise in the log of that volume, counted from 1.
type listCursor struct {
	volume int
	id     uint64
	disk.Bookmark
}

func (c listCursor) encode() []byte {
	b := binary.AppendVarint([]byte{cursorVersion}, int64(c.volume))
	for _, n := range [...]int64{int64(c.id), int64(c.Segment), c.Records, c.Labels} {
		b = binary.AppendVarint(b, n)
	}
	return b
}

func decodeListCursor(b []byte) (c listCursor, err error) {
	if len(b) == 0 {
		return c, nil
	}
	r := reader{rest: b[1:]}
	c.volume, c.id = int(r.upTo(math.MaxInt16)), uint64(r.int())
	c.Bookmark = disk.Bookmark{Segment: uint32(r.upTo(math.MaxUint32)), Records: r.upTo(math.MaxInt32), Labels: r.upTo(math.MaxInt32)}
	if b[0] != cursorVersion || r.failed || len(r.rest) > 0 {
		return c, ErrCursor
	}
	return c, nil
}

// lister gathers one page.
type lister struct {
	Listing
	store    *Store
	at       listCursor
	found    []Listed
	examined int
	deadline Time
	full     bool
}

// List returns a page of the responses that no purge has removed, and the cursor of the next, which is nil after the
// last. A page may be empty and yet have a next. Listing counts as no hit, and lifts nothing into memory.
func List(s *Store, q Listing) (page []Listed, next []byte, err error) {
	l := &lister{Listing: q, store: s, deadline: Now().Add(pageTime)}
	if l.at, err = decodeListCursor(q.Cursor); err != nil {
		return nil, nil, err
	}
	for l.at.volume <= len(s.disk.volumes) {
		if l.at.volume == 0 {
			l.listShard()
		} else if err := l.listSegment(s.disk.volumes[l.at.volume-1]); err != nil {
			return nil, nil, err
		}
		if l.ended() && l.at.volume <= len(s.disk.volumes) {
			return l.found, l.at.encode(), nil
		}
	}
	return l.found, nil, nil
}

func (l *lister) ended() bool {
	return l.full || len(l.found) >= l.Limit || l.examined >= maxExamined || Now() > l.deadline
}

// listShard goes on within the cursor's shard.
func (l *lister) listShard() {
	shard := shardOf(l.at.id)
	st := l.store.stripeOfShard(shard)
	ids, last := nextIDs(st, shard, l.at.id)
	l.examined += len(ids)
	for _, id := range ids {
		responses := slices.DeleteFunc(unrecorded(st, id), func(r Listed) bool { return !l.Wants(r.Name, r.Tags) })
		if len(l.found) > 0 && len(l.found)+len(responses) > l.Limit {
			l.at.id, l.full = id, true
			return
		}
		l.found = append(l.found, responses...)
	}
	if l.at.id = last + 1; last == math.MaxUint64 {
		l.at = listCursor{volume: 1}
	}
}

// nextIDs returns, in order, a shard's IDs in memory or on their way to the disk, from one ID up to last.
func nextIDs(st *stripe, shard int, from uint64) (ids []uint64, last uint64) {
	last = from | math.MaxUint64>>shardBits
	trim := func() {
		slices.Sort(ids)
		if ids = slices.Compact(ids); len(ids) > idBatch {
			ids, last = ids[:idBatch], ids[idBatch-1]
		}
	}
	seen := 0
	add := func(id uint64) {
		if from <= id && id <= last {
			ids = append(ids, id)
		}
		// A map may change while it is ranged over, so requests need not wait for all of it.
		if seen++; seen%1024 == 0 {
			st.mu.Unlock()
			if len(ids) >= 2*idBatch {
				trim()
			}
			st.mu.Lock()
		}
	}
	st.locked(func() {
		for id := range st.store.shards[shard].heads {
			add(id)
		}
		for id := range st.queue.unwritten {
			add(id)
		}
	})
	trim()
	return ids, last
}

// unrecorded returns the responses of an ID that no volume's labels will show.
func unrecorded(st *stripe, id uint64) (responses []Listed) {
	st.mu.Lock()
	defer st.mu.Unlock()
	held := st.holdResponses(id, nil)
	defer held.Release()
	for _, e := range held {
		if len(st.index.slotsAt(e.address(), nil)) == 0 {
			responses = append(responses, Listed{Entry: e, InMemory: st.resident(e), OnDisk: st.queue.jobAt(e.address()) != nil})
		}
	}
	return responses
}

// listSegment goes on within the cursor's segment.
func (l *lister) listSegment(v *volume) (err error) {
	if v.usable() && v.stalled() {
		return ErrDiskStalled
	}
	more := v.usable()
	if more {
		l.at.Bookmark, more = v.log.Browse(l.at.Bookmark, func(b []byte, p disk.Place) bool {
			l.examined++
			if label, malformed := decodeDiskLabel(b); malformed == nil && label.Slice == 0 && l.Wants(label.Name, label.tags) {
				err = l.listRecord(label.Key, slot{diskindex.NewRow(label.address(), p, 0, 0), label.address(), v})
			}
			return err == nil && !l.ended()
		})
	}
	if !more {
		l.at = listCursor{volume: l.at.volume + 1}
	}
	return err
}

// listRecord lists a record if the index still has it, and no purge has matched it.
func (l *lister) listRecord(k Key, sl slot) error {
	s := l.store
	st := s.lock(sl.address.ID)
	indexed, spot := sl.current() != nil, sl.volume.log.Locate(sl.Place())
	st.mu.Unlock()
	if !indexed {
		return nil
	}
	if e := s.Get(k); e != nil {
		l.found = append(l.found, Listed{Entry: e, InMemory: true, OnDisk: true})
		return nil
	}
	e, err := s.disk.load(reading{slot: sl, spot: spot}, disk.MayWait)
	if err != nil {
		return ErrDiskStalled
	}
	if e != nil {
		l.found = append(l.found, Listed{Entry: e, OnDisk: true})
		e.Release()
	}
	return nil
}

// Includes reports whether a purge of the tag would match.
func (t Tags) Includes(tag string) bool {
	for meaning := range t.meanings() {
		if meaning == tag {
			return true
		}
	}
	return false
}

// HasPrefix returns a test of whether a purge of the prefix would match a name.
func HasPrefix(prefix string) func(name string) bool {
	normal := normalPrefix(prefix)
	return func(name string) bool {
		return strings.HasPrefix(name, prefix) || strings.HasPrefix(Normal(name), normal)
	}
}
