package purgelog

import (
	"context"
	"maps"
	"slices"

	"github.com/covey-cdn/covey/api"
)

// A log also has the purges that other regions have made, in records that name them. It passes on only its own.

// Progress is how far a log has come. Its map must not be changed.
type Progress struct {
	// Head is the newest record, and Own the newest that was made in this region.
	Head, Own uint64
	// Followed is how far the log has the purges of each other region.
	Followed map[string]*api.LogPosition
}

// regionState is what the log's records do not tell once they have been trimmed.
type regionState struct {
	followed map[string]*api.LogPosition // replaced, never changed
	// own is the newest record of this region, and trimmed the newest of those that are gone.
	own, trimmed uint64
}

// restoreRegions takes nil if nothing was stored.
func restoreRegions(stored *api.LogRegions, records []*api.PurgeRecord) regionState {
	s := regionState{followed: stored.GetFollowed(), trimmed: stored.GetTrimmed()}
	// Otherwise a release that knows no regions has trimmed it.
	if len(records) > 0 && records[0].Sequence != stored.GetFirst() {
		s.trimmed = records[0].Sequence - 1
	}
	s.own = lastOwn(records, s.trimmed)
	return s
}

func lastOwn(records []*api.PurgeRecord, otherwise uint64) uint64 {
	for _, r := range slices.Backward(records) {
		if r.Region == "" {
			return r.Sequence
		}
	}
	return otherwise
}

func (s regionState) after(batch []*pending, dropped []*api.PurgeRecord) regionState {
	s.trimmed = lastOwn(dropped, s.trimmed)
	for _, p := range batch {
		if p.record.Region == "" {
			s.own = p.record.Sequence
			continue
		}
		followed := map[string]*api.LogPosition{}
		maps.Copy(followed, s.followed)
		followed[p.record.Region], s.followed = p.reached, followed
	}
	return s
}

// stored returns nil for a log that has never followed a region.
func (s regionState) stored(first uint64) *api.LogRegions {
	if len(s.followed) == 0 {
		return nil
	}
	return &api.LogRegions{Followed: s.followed, First: first, Trimmed: s.trimmed}
}

// AppendFrom is Append for the purges of another region, which may be none. With them, and all or nothing, it records
// the position that they reach in that region's log.
func (l *Log) AppendFrom(ctx context.Context, region string, reached *api.LogPosition, purges []*api.Purge) (uint64, error) {
	return l.append(ctx, &pending{record: &api.PurgeRecord{Purges: purges, Region: region}, reached: reached})
}

// Progress returns how far the log has come.
func (l *Log) Progress() Progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, head := l.bounds()
	return Progress{Head: head, Own: l.regions.own, Followed: l.regions.followed}
}

// OwnAfter is After for the records that were made in this region. It reports false only if one of those has been
// trimmed. The next call goes on from through.
func (l *Log) OwnAfter(sequence uint64) (records []*api.PurgeRecord, through uint64, complete bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first, head := l.bounds()
	if sequence < l.regions.trimmed || sequence > head {
		return nil, sequence, false
	}
	if sequence >= l.regions.own {
		return nil, head, true
	}
	sequence = max(sequence, first-1)
	records = l.after(sequence)
	through = sequence + uint64(len(records))
	return slices.DeleteFunc(records, func(r *api.PurgeRecord) bool { return r.Region != "" }), through, true
}

// IsWrite reports whether purges are an edge's record of writes, and no operator's or application's.
func IsWrite(purges []*api.Purge) bool { return len(purges) > 0 && purges[0].Token != 0 }
