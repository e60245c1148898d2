package store

import (
	"iter"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/placement"
)

// Key names one stored response, or one slice of a large one.
type Key struct {
	Name    string // host/path?query
	Variant string // opaque: what tells the responses of one name apart
	Slice   uint32 // 0 for a whole response or its first slice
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

// Entry is a stored response. Once the store has returned it, it never changes
// and stays valid after eviction.
type Entry struct {
	Key
	Tags Tags
	Meta
	Head []byte
	Body []byte

	next     *Entry // the next older variant; guarded by the shard's lock
	id       uint64
	lastUsed atomic.Int64
	checked  atomic.Uint32 // the generation of rules it is known to have passed
	state    atomic.Uint32
	overhead uint32 // heap bytes beyond len(Body); in a draft, those that Body keeps alive
	primary  bool   // the eviction policy knows it by id
	placed   bool   // it came by PutPlaced
}

// Bits of Entry.state.
const (
	stateSoftPurged uint32 = 1 << iota
	statePurged
	stateOnDisk  // written to disk, or queued for it
	stateDropped // replaced or removed, so not to be written
)

// ID returns the ID of a stored entry's name.
func (e *Entry) ID() uint64 { return e.id }

// LastUsed tells roughly when a client last asked for the entry or for one
// that it replaced. It is zero if none has since it was stored.
func (e *Entry) LastUsed() Time { return Time(e.lastUsed.Load()) }

// Draft returns a copy that the caller may change and Put, as after a
// revalidation. It shares Head and Body with e.
func (e *Entry) Draft() *Entry {
	return &Entry{Key: e.Key, Tags: e.Tags, Meta: e.Meta, Head: e.Head, Body: e.Body}
}

func (e *Entry) is(state uint32) bool { return e.state.Load()&state != 0 }

func (e *Entry) charge() int64 { return int64(e.overhead) + int64(len(e.Body)) }

func (e *Entry) objectSize() int64 { return max(e.TotalSize, int64(len(e.Body))) }

func nameID(name string) uint64 { return placement.ID(name) }

// part tells the entries of one name apart.
func (k Key) part() uint64 {
	const goldenRatio = 0x9e3779b97f4a7c15
	return xxhash.Sum64String(k.Variant) + uint64(k.Slice)*goldenRatio
}

func (e *Entry) policyKey() uint64 {
	if e.primary {
		return e.id
	}
	return e.id ^ e.part()
}

const (
	// bookkeeping is charged for each entry: the Entry itself and its rows in
	// the index and the eviction policy. BenchmarkBookkeeping measures it.
	bookkeeping = 400
	// inlineBody is the largest body that shares one allocation with the rest.
	inlineBody = 2 << 10
	heapPage   = 8 << 10
)

// pack copies a draft into as few allocations as it can, so that a stored
// entry keeps nothing of the request alive and its real size is known.
func pack(d *Entry) *Entry {
	size := len(d.Name) + len(d.Variant) + len(d.Tags) + len(d.Head)
	inline := len(d.Body) <= inlineBody
	if inline {
		size += len(d.Body)
	}
	// Grow, unlike make, reports the allocator's rounding in the capacity.
	block := slices.Grow([]byte(nil), size)
	add := func(s string) []byte {
		start := len(block)
		block = append(block, s...)
		return block[start:len(block):len(block)]
	}
	e := &Entry{Meta: d.Meta, id: nameID(d.Name)}
	e.Key = Key{Name: asString(add(d.Name)), Variant: asString(add(d.Variant)), Slice: d.Slice}
	e.Tags = Tags(asString(add(string(d.Tags))))
	e.Head = add(asString(d.Head))
	heap := cap(block)
	if inline {
		e.Body = add(asString(d.Body))
	} else {
		e.Body = d.Body
		if cap(d.Body) > allocated(len(d.Body)) {
			e.Body = slices.Clone(d.Body)
		} else {
			heap += int(d.overhead)
		}
		e.Body = slices.Clip(e.Body)
		heap += allocated(len(e.Body))
	}
	e.overhead = uint32(bookkeeping + heap - len(e.Body))
	e.state.Store(d.state.Load() & stateSoftPurged)
	return e
}

// allocated estimates what the heap spends on n bytes: whole pages for a large
// block, and a size class about an eighth above n for a small one.
func allocated(n int) int {
	if n > 4*heapPage {
		return (n + heapPage - 1) / heapPage * heapPage
	}
	return n + n/8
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
