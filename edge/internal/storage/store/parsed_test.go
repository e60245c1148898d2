package store

import (
	"testing"

	"github.com/covey-cdn/covey/edge/eviction"
)

type parseOf int64

func (p parseOf) Footprint() int64 { return int64(p) }

func TestAParseLeavesTheDisksQueueEven(t *testing.T) {
	s := open(t, Config{Eviction: "lru", Devices: disks(64*mib, t.TempDir())})
	e, v := put(t, s, draft(target, "page")), s.disk.volumes[0]
	s.Flush()
	st, j := s.stripe(e.id), &job{entry: e, volume: v}
	st.locked(func() { st.queue.begin(j); st.queue.cancel(j) })
	s.SetParsed(e, parseOf(1000), 0)
	st.locked(func() { st.queue.finish(j) })
	if queued := v.queued.Load(); queued != 0 || e.Parsed() == nil {
		t.Errorf("%d bytes are queued, and the parse is %v", queued, e.Parsed())
	}
}

// refusingOnce turns the next object away.
type refusingOnce struct {
	eviction.Policy
	refused bool
}

func (p *refusingOnce) Add(a eviction.Access, victims []uint64) []uint64 {
	if p.refused {
		return p.Policy.Add(a, victims)
	}
	p.refused = true
	return append(victims, a.Key)
}

func TestAParseIsNotKeptForAnEntryThatItsOwnHitEvicts(t *testing.T) {
	s := open(t, Config{Eviction: "pair-lfu", Devices: disks(64*mib, t.TempDir())})
	e := put(t, s, draft(target, "page"))
	s.Flush()
	st := s.stripe(e.id)
	// The hit has the entry written, and so priced anew.
	st.locked(func() {
		st.index.dropRecords(e.address())
		e.state.And(^stateBacked)
		st.policy = &refusingOnce{Policy: st.policy}
	})
	s.Touch(e, 0)
	s.SetParsed(e, parseOf(1000), 0)
	if stats := s.Stats(); stats.Entries != 0 || stats.Bytes != 0 || stats.Used != 0 {
		t.Errorf("%d entries are charged %d bytes, and the policy counts %d", stats.Entries, stats.Bytes, stats.Used)
	}
}
