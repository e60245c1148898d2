package store

import (
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
)

// Groups are the IDs of three ever wider sets of names that a name belongs to, whichever way it is spelt:
//
//	shape   site.test/items/*/like?   for site.test/items/17/like?from=feed
//	folder  site.test/items/*/
//	host    site.test
//
// A segment with a digit in it stands for all such segments with its extension, and a query for all queries. A name
// with neither has no shape, and 0 in its place.
type Groups [3]uint64

// GroupsOf returns the groups of a name. Edges exchange these IDs, so they must not change between releases.
func GroupsOf(name string) (g Groups) {
	name, _, varies := strings.Cut(Normal(name), "?")
	host, rest, _ := strings.Cut(name, "/")
	var d xxhash.Digest
	d.Reset()
	write := func(s string) { _, _ = d.WriteString(s) }
	write("\x00") // No name begins so, and so no group has a name's ID.
	write(host)
	g[2] = d.Sum64()
	query := varies
	for segment := range strings.SplitSeq(rest, "/") {
		write("/")
		g[1] = d.Sum64()
		if hasDigit(segment) {
			write("*")
			if segment, varies = path.Ext(segment), true; hasDigit(strings.TrimRight(segment, "234")) { // .mp4, .woff2
				segment = ""
			}
		}
		write(segment)
	}
	if query {
		write("?")
	}
	if varies {
		g[0] = d.Sum64()
	}
	return g
}

func hasDigit(s string) bool {
	return strings.ContainsFunc(s, func(c rune) bool { return '0' <= c && c <= '9' })
}

// NormalID returns the ID that all spellings of a name share.
func NormalID(name string) uint64 { return normalID(name) }

// HeldSince reports whether the store holds an entry of a group, or has held one at any time since t: in memory, on
// disk or between the two, as a first or a spare copy, and from before a restart too. It may say true wrongly, which
// costs writes a message. It must never say false wrongly, for then writes would leave that entry in place.
func (hs *Holdings) HeldSince(group uint64, t Time) bool {
	c := &hs.store.census
	for _, cell := range c.cells(group) {
		if c.counts[cell].Load() == 0 && Time(c.emptied[cell].Load()) < max(t, 1) {
			return slices.ContainsFunc(hs.store.disk.volumes, func(v *volume) bool { return v.groups.heldSince(group, t) })
		}
	}
	return true
}

// A census counts the copies of each group that are in memory or on their way to the disk, in fixed space, as a counting Bloom filter.
type census struct {
	counts []atomic.Int32
	// emptied has when a count last fell to zero.
	emptied []atomic.Int64
	// purged has, for each width of group, when one of its names was last purged.
	purged     [len(Groups{})]nameTimes
	purgedByID atomic.Int64
}

// init sizes the tables for a memory limit, and returns what they take of it.
func (c *census) init(memory int64) int64 {
	counts := min(max(memory>>12, 1<<8), 1<<21)
	times := min(counts/16, 1<<14)
	c.counts, c.emptied = make([]atomic.Int32, counts), make([]atomic.Int64, counts)
	for i := range c.purged {
		c.purged[i] = make(nameTimes, times)
	}
	return 12*counts + 8*times*int64(len(c.purged))
}

func (c *census) cells(group uint64) [2]uint32 {
	n := uint32(len(c.counts))
	return [2]uint32{uint32(group) % n, uint32(group>>32) % n}
}

// count counts a copy of a name in (+1) or out (-1). A copy must be counted in at its next place before it is counted
// out of its last. It may be counted out late or never, but not twice.
func (c *census) count(name string, sign int32) {
	for _, group := range GroupsOf(name) {
		if group == 0 {
			continue
		}
		for _, cell := range c.cells(group) {
			for done := false; !done; {
				was := c.counts[cell].Load()
				if was+sign == 0 {
					c.emptied[cell].Store(int64(Now()))
				}
				done = c.counts[cell].CompareAndSwap(was, was+sign)
			}
		}
	}
}

// notePurge comes before a name is purged.
func (c *census) notePurge(name string, at Time) {
	for i, group := range GroupsOf(name) {
		c.purged[i].note(group, at)
	}
}

// namePurgedSince is never false of a name that was purged at or after t. A flood of purges fills the table of names
// until that says true of any, so the groups are asked too: the flood then keeps only its like from being stored.
func (ps *Purges) namePurgedSince(name string, t Time) bool {
	if !ps.store.rules.names.purgedSince(normalID(name), t) {
		return false
	}
	c := &ps.store.census
	if byID := Time(c.purgedByID.Load()); byID != 0 && t <= byID {
		return true
	}
	for i, group := range GroupsOf(name) {
		if !c.purged[i].purgedSince(group, t) {
			return false
		}
	}
	return true
}
