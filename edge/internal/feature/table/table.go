// Package table holds tables of a PostgREST API whole, answers queries from them, and applies writes to them. It
// answers only what is sure to equal the origin's answer: every error here means that the origin should be asked.
package table

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
)

const (
	lockCount = 64
	// maxLoads bounds the loads under one lock.
	maxLoads    = 4
	maxFailures = 1024
	// maxSnapshot keeps offsets within 32 bits.
	maxSnapshot = 1 << 30
)

// Tables are an edge's tables. The copies themselves are entries of its store.
type Tables struct {
	life    context.Context
	store   *store.Store
	largest int64
	log     *slog.Logger
	loader  Loader

	locks        [lockCount]tableLock
	descriptions *memo[description]
	failures     *memo[error]
	grants       *memo[httpcache.Head]
}

// A tableLock is held while a copy is replaced. A read takes it only when it finds none.
type tableLock struct {
	sync.Mutex
	loads map[store.Key]*load
}

// New returns tables of up to largest bytes each, whose loads end with life.
func New(life context.Context, s *store.Store, largest int64, loader Loader, log *slog.Logger) *Tables {
	t := &Tables{
		life: life, store: s, largest: min(largest, maxSnapshot), loader: loader, log: log,
		descriptions: newMemo[description](maxDescriptions), failures: newMemo[error](maxFailures), grants: newMemo[httpcache.Head](maxGrants),
	}
	for i := range t.locks {
		t.locks[i].loads = make(map[store.Key]*load)
	}
	return t
}

func (t *Tables) lock(name string) *tableLock {
	lock := &t.locks[xxhash.Sum64String(name)%lockCount]
	lock.Lock()
	return lock
}

func (t *Tables) maxSize(rule *config.Rule) int { return int(min(int64(rule.TableMaxSize), t.largest)) }

// held is a stored copy, or the marker of a load.
type held struct {
	entry *store.Entry
	*snapshot
}

func (c *held) isMarker() bool { return len(c.columns) == 0 }

// stored returns what stands under a key, if it is fresh and beyond doubt. A stale table is never used.
func (t *Tables) stored(key store.Key) *held {
	entry := t.store.Get(key)
	if entry == nil || t.store.Standing(entry) != store.Good || entry.FreshUntil <= store.Now() {
		return nil
	}
	if s := decode(entry.Body); s != nil {
		return &held{entry, s}
	}
	return nil
}

// await returns a copy other than the one that was of no use.
func (t *Tables) await(ctx context.Context, r *Read, useless *held) (*held, request.Outcome, error) {
	lock := t.lock(r.Name)
	if c := t.stored(r.Key); c != nil && !c.isMarker() && (useless == nil || c.entry != useless.entry) {
		lock.Unlock()
		return c, request.Hit, nil
	}
	l, outcome, err := t.joinLoad(lock, r)
	lock.Unlock()
	if err != nil {
		return nil, 0, err
	}
	select {
	case <-l.done:
		return l.result, outcome, l.err
	case <-ctx.Done():
		return nil, 0, ctx.Err()
	}
}

func (t *Tables) joinLoad(lock *tableLock, r *Read) (*load, request.Outcome, error) {
	if l := lock.loads[r.Key]; l != nil {
		return l, request.Collapsed, nil
	}
	if err, failed := t.failures.recall(r.Name + "\n" + r.Variant); failed {
		return nil, 0, err
	}
	if len(lock.loads) >= maxLoads {
		return nil, 0, refusal("too many tables are being loaded")
	}
	l := &load{Tables: t, view: r.view, number: rand.Uint64() | 1, done: make(chan struct{})}
	l.request, lock.loads[r.Key] = new(*r.request), l // The load may outlast the read.
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				t.log.Error("panic in a table's load", "name", l.Name, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			}
		}()
		l.run()
	}()
	return l, request.Miss, nil
}

// version answers a write's inquiry with the version of the copy. It returns 0 if there is none, or if the writer
// selects what is not among its columns.
func (t *Tables) version(inquiry *request.Request) uint64 {
	r, err := ParseRead(inquiry)
	if err != nil {
		return 0
	}
	defer t.lock(r.Name).Unlock()
	c := t.stored(r.Key)
	if c == nil {
		return 0
	}
	if _, err := c.project(r.selected); err != nil {
		return 0
	}
	return c.version
}

// Apply calls purge, which must purge the table's name once. Then it puts back the copy that the write's change is
// for, with the change applied, unless that is in doubt. No read falls between the two.
func (t *Tables) Apply(name string, encoded []byte, purge func()) {
	lock := t.lock(name)
	defer lock.Unlock()
	write := t.store.Purges.BeginWrite(name)
	defer write.End()
	draft := t.changed(lock, name, decodeChange(encoded))
	if purge(); draft != nil {
		_, _ = write.Put(draft) // If it is refused, the table is dropped.
	}
}

// changed returns the entry that is to follow a change, or nil.
func (t *Tables) changed(lock *tableLock, name string, c *change) *store.Entry {
	if c == nil {
		return nil
	}
	key := store.Key{Name: name, Variant: c.variant}
	old := t.stored(key)
	if old == nil {
		return nil
	}
	draft := old.entry.Draft() // It is as old as its load, since a write says nothing of purges that this edge has missed.
	if old.isMarker() {
		l := lock.loads[key]
		if l == nil || l.number != c.base || len(l.pending) == maxPending {
			return nil
		}
		l.pending = append(l.pending, c)
		return draft
	}
	next := old.apply(c)
	if next == nil || next.size() > old.maxSize {
		return nil
	}
	draft.SetBody(next.encode())
	draft.TotalSize = int64(len(draft.Body))
	return draft
}

// Explain tells what this edge would do with a GET of a name, or returns "" if it knows of no such table. It
// takes the request to have the credentials and the schema of whichever copy it holds.
func (t *Tables) Explain(sites *config.Matcher, name string) string {
	slash := max(strings.IndexByte(name, '/'), 0)
	r := &request.Request{Method: http.MethodGet, Fields: httpcache.Header(nil), Host: name[:slash], Target: name[slash:]}
	site := sites.Site(r.Host)
	if site == nil {
		return ""
	}
	if r.Rule, _ = request.ApplyRule(site, r.Target); r.Rule.Table == "" {
		return ""
	}
	read, err := ParseRead(r)
	if err != nil {
		return "passed on, because " + err.Error()
	}
	for _, entry := range slices.DeleteFunc(t.store.Variants(read.Name, nil), func(e *store.Entry) bool { return !IsCopy(e) }) {
		c := t.stored(entry.Key)
		if c == nil || c.isMarker() {
			continue
		}
		p, err := read.evaluate(c)
		if err != nil {
			return "passed on, because " + err.Error()
		}
		return fmt.Sprintf("answered from the table, with %d of its %d rows", len(p.rows), c.rows)
	}
	if err, failed := t.failures.recall(read.Name); failed {
		return "passed on, because " + err.Error()
	}
	return ""
}
