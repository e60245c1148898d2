// Package purgelog is the sequenced, bounded record of a cluster's purges. It
// is read from memory, and made durable by a journal: a bbolt file, or etcd.
package purgelog

import (
	"context"
	"errors"
	"slices"
	"sort"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

// formatVersion is that of what every journal stores.
const formatVersion = 1

const (
	// MaxRecordSize bounds one record's encoding.
	MaxRecordSize = 256 << 10
	maxLogSize    = 64 << 20
	// minLogSize is kept however short of space the journal is, for the edges that are only a little behind.
	minLogSize = 128 << 10
	// writeOverhead is about what a record takes in memory beyond its encoding. Those of writes have no other bound.
	writeOverhead = 256
	// Lists of more than fewIDs may take maxIDsSize. Beyond that the oldest go, maxThinned records at a time.
	fewIDs     = 64
	maxIDsSize = maxLogSize / 2
	maxThinned = 32
	// A batch stays within what etcd accepts in one transaction by default.
	maxBatch     = 64
	maxBatchSize = 1 << 20
)

// ErrClosed is the error of an Append to a log that is closed, or whose
// coordinator no longer leads.
var ErrClosed = errors.New("the purge log is closed")

// A journal keeps records across restarts.
type journal interface {
	// write stores records, in place of any with their numbers, and regions unless it is nil, and deletes the records
	// before first, all or nothing.
	write(records []*api.PurgeRecord, first uint64, regions *api.LogRegions) error
	// makeRoom comes before a write. It reports false if space is about to run out unless records are deleted.
	makeRoom() bool
	close() error
}

// Log is safe for concurrent use. The records it returns must not be changed.
type Log struct {
	id      int64
	limit   int
	journal journal // nil if the log is in memory only

	appends chan *pending
	closing chan struct{}
	stopped chan struct{}
	once    sync.Once

	mu      sync.Mutex
	records []*api.PurgeRecord // empty only if nothing was ever recorded
	regions regionState

	// Only the writer touches these.
	usage usage
	// thinned is the sequence number up to which no record has a long list of IDs.
	thinned uint64
}

// usage is what records count for against the log's bounds. Visitors can cause any number of writes, so records of
// those do not count as purges.
type usage struct{ purges, size, idsSize int }

func (u *usage) add(r *api.PurgeRecord, sign int) {
	u.size += sign * proto.Size(r)
	if IsWrite(r.Purges) {
		u.size += sign * writeOverhead
	} else {
		u.purges += sign
	}
	for _, p := range r.Purges {
		if len(p.NameIds) > fewIDs {
			u.idsSize += sign * 8 * len(p.NameIds)
		}
	}
}

// thin returns a record without its long lists of IDs, or nil if it has none. It then purges all that has the
// prefix of a flood's names, which costs an edge that was away less than to lose its place in the log.
func thin(r *api.PurgeRecord) *api.PurgeRecord {
	if !slices.ContainsFunc(r.Purges, func(p *api.Purge) bool { return len(p.NameIds) > fewIDs }) {
		return nil
	}
	r = proto.CloneOf(r)
	for _, p := range r.Purges {
		if len(p.NameIds) > fewIDs {
			p.NameIds = nil
		}
	}
	return r
}

type pending struct {
	record *api.PurgeRecord
	// reached is set for a record of another region.
	reached *api.LogPosition
	done    chan error
}

// InMemory returns a new log that keeps limit records, besides those of writes, and dies with the process.
func InMemory(limit int) *Log { return start(newID(), nil, nil, limit, nil) }

func newID() int64 { return time.Now().UnixNano() }

func start(id int64, records []*api.PurgeRecord, regions *api.LogRegions, limit int, j journal) *Log {
	l := &Log{
		id: id, limit: max(limit, 1), journal: j, records: records, regions: restoreRegions(regions, records),
		appends: make(chan *pending), closing: make(chan struct{}), stopped: make(chan struct{}),
	}
	for _, r := range records {
		l.usage.add(r, +1)
	}
	go l.writer()
	return l
}

// ID tells this log from any other: it is when the log was begun, in Unix nanoseconds.
func (l *Log) ID() int64 { return l.id }

// Durable reports whether the log outlives the process.
func (l *Log) Durable() bool { return l.journal != nil }

// Bounds returns the sequence numbers of the oldest record kept and of the
// newest. An empty log has 1 and 0.
func (l *Log) Bounds() (first, head uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.bounds()
}

func (l *Log) bounds() (first, head uint64) {
	if len(l.records) == 0 {
		return 1, 0
	}
	return l.records[0].Sequence, l.records[len(l.records)-1].Sequence
}

// After returns the records that follow a sequence number, up to about a
// megabyte of them. It reports false if some have been trimmed.
func (l *Log) After(sequence uint64) (records []*api.PurgeRecord, complete bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first, head := l.bounds()
	if sequence+1 < first || sequence > head {
		return nil, false
	}
	return l.after(sequence), true
}

func (l *Log) after(sequence uint64) (records []*api.PurgeRecord) {
	first, _ := l.bounds()
	size := 0
	for _, r := range l.records[sequence+1-first:] {
		if size += proto.Size(r); size > maxBatchSize {
			break
		}
		records = append(records, r)
	}
	return records
}

// At returns the sequence number that the log had reached at time t. It
// reports false if the log has been trimmed past that.
func (l *Log) At(t time.Time) (sequence uint64, known bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first, _ := l.bounds()
	earlier := sort.Search(len(l.records), func(i int) bool { return l.records[i].RecordedUnixNano >= t.UnixNano() })
	return first - 1 + uint64(earlier), earlier > 0 || first == 1
}

// Append records purges, durably if the log has a journal, and returns their
// sequence number. Concurrent calls share one write. Once ctx has let the write
// begin, Append waits for it.
func (l *Log) Append(ctx context.Context, purges []*api.Purge) (uint64, error) {
	return l.append(ctx, &pending{record: &api.PurgeRecord{Purges: purges}})
}

func (l *Log) append(ctx context.Context, p *pending) (uint64, error) {
	p.done = make(chan error, 1)
	// The purges alone count, so that a record that fitted one region's log fits every other's.
	if proto.Size(&api.PurgeRecord{Purges: p.record.Purges}) > MaxRecordSize {
		return 0, errors.New("the purges are too large for one record")
	}
	select {
	case l.appends <- p:
	case <-l.stopped:
		return 0, ErrClosed
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	if err := <-p.done; err != nil {
		return 0, err
	}
	return p.record.Sequence, nil
}

func (l *Log) writer() {
	defer close(l.stopped)
	for {
		select {
		case <-l.closing:
			return
		case p := <-l.appends:
			batch := l.gather(p)
			err := l.commit(batch)
			for _, p := range batch {
				p.done <- err
			}
		}
	}
}

func (l *Log) gather(p *pending) []*pending {
	batch, size := []*pending{p}, proto.Size(p.record)
	for len(batch) < maxBatch && size <= maxBatchSize-MaxRecordSize {
		select {
		case p := <-l.appends:
			batch, size = append(batch, p), size+proto.Size(p.record)
		default:
			return batch
		}
	}
	return batch
}

// commit reads the records without the lock, since nothing else changes them.
func (l *Log) commit(batch []*pending) error {
	_, head := l.bounds()
	now := time.Now().UnixNano()
	if head > 0 {
		// At searches by time, so it may not run backwards with the clock.
		now = max(now, l.records[len(l.records)-1].RecordedUnixNano)
	}
	all, used := l.records, l.usage
	for i, p := range batch {
		p.record.Sequence, p.record.RecordedUnixNano = head+1+uint64(i), now
		all = append(all, p.record)
		used.add(p.record, +1)
	}
	kept, added := all, all[len(l.records):]
	maxSize := maxLogSize
	if l.journal != nil && !l.journal.makeRoom() {
		// To lose old records costs an edge that is away its cache. To refuse new ones would leave wrong bodies on all.
		maxSize = max(l.usage.size/4*3, minLogSize)
	}
	// What was just added stays, so that linked edges can always be sent it.
	for len(kept) > len(added) && (used.purges > l.limit || used.size > maxSize) {
		used.add(kept[0], -1)
		kept = kept[1:]
	}
	var thinner []*api.PurgeRecord
	first := kept[0].Sequence
	thinned := max(l.thinned, first-1)
	for room := MaxRecordSize; thinned < head && used.idsSize > maxIDsSize && len(thinner) < maxThinned && room > 0; thinned++ {
		if r := thin(kept[thinned+1-first]); r != nil {
			used.add(kept[thinned+1-first], -1)
			used.add(r, +1)
			thinner, room = append(thinner, r), room-proto.Size(r)
		}
	}
	regions := l.regions.after(batch, all[:len(all)-len(kept)])
	if l.journal != nil {
		if err := l.journal.write(slices.Concat(thinner, added), first, regions.stored(first)); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(all[:len(all)-len(kept)]) // or the array would keep them in memory
	for _, r := range thinner {
		kept[r.Sequence-first] = r
	}
	l.records, l.usage, l.thinned, l.regions = kept, used, thinned, regions
	return nil
}

// Close waits for a write that is under way.
func (l *Log) Close() (err error) {
	l.once.Do(func() {
		close(l.closing)
		<-l.stopped
		if l.journal != nil {
			err = l.journal.close()
		}
	})
	return err
}
