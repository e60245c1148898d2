package store

import (
	"encoding/binary"
	"errors"
	"math"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
	"github.com/covey-cdn/covey/internal/wait"
)

// A note is what every volume keeps for the store's caller, beside the rules that it has not swept.
type note struct {
	// run grows by two at each start, with a save after each, so a volume that is two behind has missed one.
	run int64
	// changes counts those of the cursor.
	changes int64
	edgeID  string
	cursor  string
}

type notes struct {
	mu sync.Mutex
	note
}

func (n *notes) get() note {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.note
}

func (n *notes) beginRun() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.run++
}

// EdgeID returns the edge ID kept on disk. If there is none, it keeps and returns the proposal.
func (s *Store) EdgeID(proposal string) string {
	n := &s.disk.notes
	n.mu.Lock()
	if n.edgeID == "" {
		n.edgeID = proposal
	}
	n.mu.Unlock()
	s.disk.awaitSync(s.disk.tickets.Add(1))
	return n.get().edgeID
}

// Cursor returns the position in the purge log that the stored entries
// have reached, or nil if there is none.
func (ps *Purges) Cursor() []byte {
	if cursor := ps.store.disk.notes.get().cursor; cursor != "" {
		return []byte(cursor)
	}
	return nil
}

// SetCursor records a position in the purge log, after its purges have
// been applied. It reaches each disk within a second or so, and never before
// they do.
func (ps *Purges) SetCursor(cursor []byte) {
	n := &ps.store.disk.notes
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.cursor != string(cursor) {
		n.cursor, n.changes = string(cursor), n.changes+1
	}
}

var errMissedRun = errors.New("the edge has run without this disk, or it is another edge's")

// loadNotes takes the rules of all volumes, and the earliest of their cursors. It tells those that cannot be trusted.
func (t *tier) loadNotes() {
	var latest note
	for _, v := range t.volumes {
		if v.syncer.untrusted == nil && (v.syncer.found.run > latest.run || v.syncer.found.run == latest.run && latest.edgeID == "") {
			latest = v.syncer.found
		}
	}
	t.notes.note = latest
	type ruleKey struct {
		kind          Kind
		value, filter string
		cut
	}
	known := map[ruleKey]bool{}
	for _, v := range t.volumes {
		if v.syncer.untrusted == nil && (v.syncer.found.run < latest.run-1 || v.syncer.found.edgeID != latest.edgeID && v.syncer.found.edgeID != "") {
			v.syncer.untrusted = errMissedRun
		}
		if v.syncer.untrusted != nil {
			continue
		}
		if v.syncer.found.changes < t.notes.changes {
			t.notes.cursor, t.notes.changes = v.syncer.found.cursor, v.syncer.found.changes
		}
		for _, r := range v.syncer.foundRules {
			if key := (ruleKey{r.kind, r.value, r.filter.Encoded(), r.cut}); !known[key] {
				known[key] = true
				t.store.rules.push(r)
			}
		}
		v.syncer.foundRules = nil
	}
	if t.notes.run++; len(known) > 0 {
		wait.Signal(t.store.sweeper.due)
	}
}

func (sy *syncer) loadNotes() (last note, rules []rule, err error) {
	saved, old, err := sy.volume.log.LoadNotes()
	if err != nil {
		return last, nil, err
	}
	if old {
		saved = appendString(nil, "\x00\x00"+asString(saved))
	}
	for all := (reader{rest: saved}); len(all.rest) > 0; {
		r := reader{rest: all.bytes()}
		last = note{r.int(), r.int(), string(r.bytes()), string(r.bytes())}
		if rules = r.appendRules(rules, sy.volume.store.opened); r.failed {
			return note{}, nil, errMalformed
		}
	}
	return last, rules, nil
}

// narrowsNext is the kind of a saved rule that holds the filter of the one after it.
const narrowsNext Kind = 6

func (r *reader) appendRules(rules []rule, opened Time) []rule {
	var pending *purgefilter.Filter
	for len(r.rest) > 0 {
		n := rule{kind: Kind(r.upTo(math.MaxUint8)), value: string(r.bytes())}
		// If the clock was set back, the rule must not kill what is fetched from now on.
		n.hard, n.soft = min(Time(r.int()), opened), min(Time(r.int()), opened)
		if n.kind == narrowsNext {
			pending, _ = purgefilter.Decode(n.value) // Without it, the rule purges more.
			continue
		}
		n.filter, pending = pending, nil
		rules = append(rules, n)
	}
	return rules
}

func (n note) encode(rules []rule) []byte {
	b := binary.AppendVarint(binary.AppendVarint(nil, n.run), n.changes)
	b = appendString(appendString(b, n.edgeID), n.cursor)
	for _, r := range rules {
		if r.filter != nil {
			b = appendRule(b, rule{kind: narrowsNext, value: r.filter.Encoded()})
		}
		b = appendRule(b, r)
	}
	return appendString(nil, asString(b))
}

func appendRule(b []byte, r rule) []byte {
	b = appendString(binary.AppendVarint(b, int64(r.kind)), r.value)
	return binary.AppendVarint(binary.AppendVarint(b, int64(r.hard)), int64(r.soft))
}
