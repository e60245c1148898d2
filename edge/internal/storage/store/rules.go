package store

import (
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
)

// cut holds the latest times at which something was purged.
type cut struct {
	hard, soft, refetch Time
	gen                 uint32 // of the latest rule that is part of it
}

func (c cut) Merge(d cut) cut {
	return cut{max(c.hard, d.hard), max(c.soft, d.soft), max(c.refetch, d.refetch), d.gen}
}

// state gives the bits for an entry whose fetch began at the given time. A tie
// counts as purged.
func (c cut) state(began Time) uint32 {
	var state uint32
	switch {
	case c.hard != 0 && began <= c.hard:
		state = statePurged
	case c.soft != 0 && began <= c.soft:
		state = stateSoftPurged
	}
	// Only the latest purge can ask for a new copy.
	if state != 0 && c.refetch == max(c.hard, c.soft) {
		state |= stateRefetch
	}
	return state
}

// rule is a purge by tag or prefix, with its time.
type rule struct {
	kind   Kind
	value  string
	filter *purgefilter.Filter // only with a prefix
	cut
}

// ruleSet is a batch of rules that is forgotten as a whole.
type ruleSet struct {
	tags     map[string]cut
	prefixes map[string]cut
	filtered purgefilter.Table[cut]
	lengths  []int // of the prefixes, ascending
	bytes    int
	latest   Time
	lastGen  uint32
}

func (n rule) size() int { return len(n.value) + len(n.filter.Encoded()) + 112 }

func (r *ruleSet) add(n rule, gen uint32) {
	r.latest, r.lastGen, n.gen = max(r.latest, n.hard, n.soft), gen, gen
	if n.filter != nil {
		r.bytes += r.filtered.Add(n.value, n.filter, n.cut)
		return
	}
	if r.tags == nil {
		r.tags, r.prefixes = map[string]cut{}, map[string]cut{}
	}
	table := r.tags
	if n.kind != Tag {
		table = r.prefixes
		if i, found := slices.BinarySearch(r.lengths, len(n.value)); !found {
			r.lengths = slices.Insert(r.lengths, i, len(n.value))
		}
	}
	old, known := table[n.value]
	if !known {
		r.bytes += n.size()
	}
	table[n.value] = old.Merge(n.cut)
}

// match may leave out the purges that do not matter, which saves trying their patterns.
func (r *ruleSet) match(name string, tags Tags, head []byte, matters func(cut) bool) (c cut) {
	if r.bytes == 0 || !matters(cut{hard: r.latest, gen: r.lastGen}) {
		return c
	}
	if len(r.tags) > 0 {
		for tag := range tags.meanings() {
			c = c.Merge(r.tags[tag])
		}
	}
	if len(r.lengths) == 0 && r.filtered.Empty() {
		return c
	}
	c = c.Merge(r.matchPrefix(name)).Merge(r.filtered.Match(name, tags.meanings(), head, matters))
	if normal := Normal(name); normal != name {
		c = c.Merge(r.matchPrefix(normal)).Merge(r.filtered.Match(normal, tags.meanings(), head, matters))
	}
	return c
}

// meanings yields a tag that holds commas or spaces both whole and as a list, since origins separate tags by either.
func (t Tags) meanings() iter.Seq[string] {
	return func(yield func(string) bool) {
		for tag := range t.All() {
			if !yield(tag) {
				return
			}
			for part := range strings.FieldsFuncSeq(tag, func(c rune) bool { return c == ',' || c == ' ' || c == '\t' }) {
				if part != tag && !yield(part) {
					return
				}
			}
		}
	}
}

func (r *ruleSet) matchPrefix(name string) (c cut) {
	for _, n := range r.lengths {
		if n > len(name) {
			break
		}
		c = c.Merge(r.prefixes[name[:n]])
	}
	return c
}

// rules judges entries by past purges, and knows nothing of where they are kept.
// Adding a purge by tag or prefix takes constant time:
// entries are checked against the rules when next read, or by the sweeper.
// The table is bounded by keeping two sets and forgetting the older, which
// may happen only once a sweep has applied it to every stored entry.
type rules struct {
	gen   atomic.Uint32 // counts additions; an entry checked at this count needs no new check
	names nameTimes

	mu           sync.RWMutex
	young, old   ruleSet
	setBytes     int
	unswept      []rule // those after sweptGen, in order: what a restart must know
	unsweptBytes int
	sweptGen     uint32 // a finished sweep has applied the rules up to here
	lostGen      uint32 // the rules up to here are forgotten
	horizon      Time   // the time of the latest forgotten rule
}

// init sizes the tables for a memory limit, and returns what they may take of it.
func (r *rules) init(memory int64) int64 {
	r.names, r.setBytes = make(nameTimes, min(max(memory>>12, 1<<10), 1<<20)), int(min(max(memory>>9, 1<<10), 32<<20))
	return int64(8*len(r.names) + 3*r.setBytes)
}

// before compares generations, which wrap.
func before(a, b uint32) bool { return int32(a-b) < 0 }

// add reports false if there is no room until after a sweep.
func (r *rules) add(n rule) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unsweptBytes >= 2*r.setBytes {
		return false
	}
	if r.young.bytes >= r.setBytes || r.young.filtered.Full() {
		if r.old.bytes > 0 {
			if before(r.sweptGen, r.old.lastGen) {
				return false
			}
			r.lostGen, r.horizon = r.old.lastGen, max(r.horizon, r.old.latest)
		}
		r.young, r.old = ruleSet{}, r.young
	}
	r.push(n)
	return true
}

func (r *rules) push(n rule) {
	n.value = strings.Clone(n.value)
	r.young.add(n, r.gen.Add(1))
	r.unswept, r.unsweptBytes = append(r.unswept, n), r.unsweptBytes+n.size()
}

func (r *rules) alive(e *Entry) bool {
	if e.checked.Load() != r.gen.Load() {
		r.check(e)
	}
	return !e.is(statePurged)
}

// pass checks a new entry against the purges by tag and prefix. Those before vetted are known not to match it.
func (r *rules) pass(e *Entry, vetted Time) bool {
	c, gen, horizon := r.match(e.Name, e.Tags, e.Head, e.FetchBegan)
	e.checked.Store(gen)
	return c.state(e.FetchBegan) == 0 && (horizon == 0 || vetted > horizon)
}

// check applies the rules to an entry.
func (r *rules) check(e *Entry) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	checked := e.checked.Load()
	newDraft := e.id == 0 && checked == 0
	matters := func(c cut) bool { return c.state(e.FetchBegan) != 0 && (newDraft || before(checked, c.gen)) }
	state := r.young.match(e.Name, e.Tags, e.Head, matters).Merge(r.old.match(e.Name, e.Tags, e.Head, matters)).state(e.FetchBegan)
	if !newDraft && before(checked, r.lostGen) {
		state = statePurged // it is not in the store, so sweeps have passed it by
	}
	e.state.Or(state)
	e.checked.Store(r.gen.Load())
}

// match returns the rules' verdict on an object whose fetch began then, the generation that it holds
// for, and the time before which the rules are incomplete. The head may be nil.
func (r *rules) match(name string, tags Tags, head []byte, began Time) (c cut, gen uint32, horizon Time) {
	matters := func(c cut) bool { return c.state(began) != 0 }
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.young.match(name, tags, head, matters).Merge(r.old.match(name, tags, head, matters)), r.gen.Load(), r.horizon
}

func (r *rules) markSwept(gen uint32) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !before(r.sweptGen, gen) {
		return
	}
	done := gen - r.sweptGen
	for _, n := range r.unswept[:done] {
		r.unsweptBytes -= n.size()
	}
	r.unswept, r.sweptGen = slices.Clone(r.unswept[done:]), gen
}

// unapplied returns the rules that no sweep has finished with, up to the generation returned.
func (r *rules) unapplied() ([]rule, uint32) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Clip(r.unswept), r.gen.Load()
}

// since returns those of unapplied that came after a generation, and the size of all.
func (r *rules) since(gen uint32) (_ []rule, last uint32, bytes int) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Clip(r.unswept[max(int32(gen-r.sweptGen), 0):]), r.gen.Load(), r.unsweptBytes
}

// crowded reports whether a sweep must begin now, for add to go on finding room.
func (r *rules) crowded() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.unsweptBytes >= r.setBytes || r.old.bytes > 0 && before(r.sweptGen, r.old.lastGen)
}

// nameTimes remembers when names were purged, in fixed space at any rate of
// purges. A name writes its time to two cells and reads the earlier one, so the
// answer is never too early. One that is too late only keeps a fetch under way
// from being stored: stored entries are purged by name exactly, and at once.
type nameTimes []atomic.Int64

func (t nameTimes) cells(id uint64) [2]*atomic.Int64 {
	n := uint32(len(t))
	return [2]*atomic.Int64{&t[uint32(id)%n], &t[uint32(id>>32)%n]}
}

func (t nameTimes) note(id uint64, at Time) {
	for _, cell := range t.cells(id) {
		for old := cell.Load(); old < int64(at) && !cell.CompareAndSwap(old, int64(at)); {
			old = cell.Load()
		}
	}
}

func (t nameTimes) purgedSince(id uint64, since Time) bool {
	cells := t.cells(id)
	last := Time(min(cells[0].Load(), cells[1].Load()))
	return last != 0 && since <= last
}
