package purgefilter

import (
	"iter"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

const (
	// maxUnindexed bounds the rows that are tried on every object.
	maxUnindexed = 256
	rowBytes     = 128
	// patternBytes is about the size of a compiled pattern, for each byte of its text.
	patternBytes = 160
)

// Merger is a value that two equal purges combine.
type Merger[V any] interface{ Merge(V) V }

// Table holds a value for each narrowed purge. Those for tags, targets and prefixes are found in constant time,
// however many there are. The zero value is empty.
type Table[V Merger[V]] struct {
	byTag, byTarget map[string][]row[V]
	lengths         []int // of byTarget's keys, ascending
	unindexed       []row[V]
}

type row[V any] struct {
	prefix string // of names
	*conditions
	value V
}

// Empty reports whether nothing has been added.
func (t *Table[V]) Empty() bool { return t.byTag == nil }

// Full reports whether the table is as slow as it may get.
func (t *Table[V]) Full() bool { return len(t.unindexed) >= maxUnindexed }

// Add adds a purge of the names with a prefix, and returns the bytes that the table has grown by.
func (t *Table[V]) Add(prefix string, f *Filter, value V) (bytes int) {
	if t.byTag == nil {
		t.byTag, t.byTarget = map[string][]row[V]{}, map[string][]row[V]{}
	}
	with := func(rows []row[V], key string) []row[V] {
		for i, r := range rows {
			if r.prefix == prefix && r.key == f.key {
				rows[i].value = r.value.Merge(value)
				return rows
			}
		}
		bytes += rowBytes + len(key)
		return append(rows, row[V]{prefix, f.conditions, value})
	}
	switch target := max(f.target, f.targetPrefix); {
	case len(f.tags) > 0:
		for _, tag := range f.tags {
			t.byTag[tag] = with(t.byTag[tag], tag)
		}
	case target != "":
		t.byTarget[target] = with(t.byTarget[target], target)
		if i, found := slices.BinarySearch(t.lengths, len(target)); !found {
			t.lengths = slices.Insert(t.lengths, i, len(target))
		}
	default:
		t.unindexed = with(t.unindexed, "")
	}
	if bytes > 0 {
		bytes += len(prefix) + f.size()
	}
	return bytes
}

func (c *conditions) size() int {
	size := rowBytes + 2*len(c.key)
	for _, p := range [...]*pattern{c.targetPattern, c.hostPattern, c.typePattern} {
		if p != nil {
			size += patternBytes * len(p.String())
		}
	}
	return size
}

// Match merges the values of the purges that reach an object, of those that matter to the caller. The head may be nil.
func (t *Table[V]) Match(name string, tags iter.Seq[string], head httpcache.Head, matters func(V) bool) (merged V) {
	try := func(rows []row[V]) {
		for _, r := range rows {
			if matters(r.value) && strings.HasPrefix(name, r.prefix) && r.hold(name, head) {
				merged = merged.Merge(r.value)
			}
		}
	}
	if len(t.byTag) > 0 {
		for tag := range tags {
			try(t.byTag[tag])
		}
	}
	_, target := splitName(name)
	for _, n := range t.lengths {
		if n > len(target) {
			break
		}
		try(t.byTarget[target[:n]])
	}
	try(t.unindexed)
	return merged
}
