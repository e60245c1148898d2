package store

import (
	"iter"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/placement"
)

// Key names one stored response, or one slice of a large one.
type Key struct {
	Name    string // host/path?query
	Variant string // opaque: what tells the responses of one name apart
	Slice   uint32 // from 1; 0 for the response itself, whose body may be in slices
}

// Meta is what a hit must know without reading the header block.
type Meta struct {
	Status               uint16
	Flags                uint32 // the caller's own bits
	Birth                Time   // when the response's age was zero
	FreshUntil           Time
	StaleWhileRevalidate time.Duration
	StaleIfError         time.Duration
	TotalSize            int64         // of the whole body, across slices
	Cost                 time.Duration // how long the origin fetch took
	FetchBegan           Time          // read just before the origin was asked; purges go by it
}

// Entry is a stored response. Once the store has returned it, it never changes, and all but its body stays valid
// after eviction. body.go says who may read that.
type Entry struct {
	Key
	Tags Tags
	Meta
	Head httpcache.Head
	Body []byte

	buffer *arena.Buffer               // that Body is in, if any
	extent atomic.Pointer[disk.Extent] // where the body is on disk, if that is known
	parsed atomic.Pointer[Parsed]      // set only while it is in memory
	charge int64                       // what it takes of memory

	next    *Entry // the next older variant; guarded by the shard's lock
	id      uint64
	checked atomic.Uint32 // the generation of rules it is known to have passed
	state   atomic.Uint32
}

// Bits of Entry.state.
const (
	stateSoftPurged uint32 = 1 << iota
	statePurged
	stateRefetch // a purge has asked for a new copy
	stateOffered // and Config.Refetch has been told
	statePrimary // the eviction policy knows it by its ID
	stateHit
	stateSpare
	stateHasSpare // another edge may have a spare copy
	stateTracked
	stateLifted // from disk, for a request that has not been counted as a hit yet
	stateMemoryOnly
	stateBacked // the disk has it too, so memory saves it only a read
)

// ID returns the ID of a stored entry's name.
func (e *Entry) ID() uint64 { return e.id }

// FirstHit reports true to its first caller for each stored entry.
func (e *Entry) FirstHit() bool { return !e.is(stateHit) && e.state.Or(stateHit)&stateHit == 0 }

// Draft returns a copy that the caller may change and Put, as after a
// revalidation. It shares the head and the body with e, whose body only SetBody may replace.
func (e *Entry) Draft() *Entry {
	draft := &Entry{Key: e.Key, Tags: e.Tags, Meta: e.Meta, Head: e.Head}
	draft.ShareBody(e)
	return draft
}

// Stored tells an entry that the store has returned from a draft.
func (e *Entry) Stored() bool { return e.id != 0 }

// isFirst reports whether the entry is a first copy, and if asked a tracked one.
func (e *Entry) isFirst(tracked bool) bool { return !e.Spare() && (!tracked || e.is(stateTracked)) }

func (e *Entry) address() address { return e.Key.address(e.id) }

func (k Key) address(id uint64) address { return address{ID: id, Part: k.part(), Slice: k.Slice > 0} }

func (e *Entry) is(state uint32) bool { return e.state.Load()&state != 0 }

func (e *Entry) objectSize() int64 { return max(e.TotalSize, e.Size()) }

func nameID(name string) uint64 { return placement.ID(name) }

// part tells the entries of one name apart.
func (k Key) part() uint64 {
	const goldenRatio = 0x9e3779b97f4a7c15
	return xxhash.Sum64String(k.Variant) + uint64(k.Slice)*goldenRatio
}

func (e *Entry) policyKey() uint64 {
	if e.is(statePrimary) {
		return e.id
	}
	return e.id ^ e.part()
}

// asString views bytes that will not change as a string.
func asString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// Tags is the set of purge tags of an entry.
type Tags string

const tagSeparator = "\n" // cannot occur in a header value

// MakeTags returns the set of the given tags.
func MakeTags(tags ...string) Tags {
	tags = slices.Compact(slices.Sorted(slices.Values(tags)))
	return Tags(strings.TrimPrefix(strings.Join(tags, tagSeparator), tagSeparator))
}

// All yields each tag.
func (t Tags) All() iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := string(t); rest != ""; {
			var tag string
			if tag, rest, _ = strings.Cut(rest, tagSeparator); !yield(tag) {
				return
			}
		}
	}
}
