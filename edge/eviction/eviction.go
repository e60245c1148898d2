// Package eviction decides which objects a full cache gives up. A policy sees
// keys, sizes and costs and returns victims; the caller stores the objects,
// deletes the victims and supplies the time. The edge's store and the
// simulator run the same policies.
package eviction

import (
	"fmt"
	"strings"
	"time"
)

// Access is one request for an object.
type Access struct {
	Key uint64
	// Size is how much of the capacity the object takes: its bytes, or 1 when
	// the capacity counts objects.
	Size int64
	// Bytes is the object's length, for policies that weigh it. 0 means Size.
	Bytes int64
	// Cost is how long the origin took to deliver the object, or 0 if unknown.
	Cost time.Duration
	// Page is the page that the object was asked for, or 0 if unknown.
	Page uint64
	// Interval is the mean time between the object's requests, for a copy whose
	// requests have so far gone to another cache. Otherwise it is 0.
	Interval time.Duration
	// Spare marks a spare copy, which only an Appraiser takes, and PassedAs is the
	// key under which its requests were passed. Adding the copy's key again
	// without Spare makes it the first copy.
	Spare    bool
	PassedAs uint64
	// Now is the caller's clock, from any fixed start.
	Now time.Duration
	// NextUse is the position in the trace of the next request for Key, or 0 if
	// there is none. Only a simulator knows it, and only offline policies get it.
	NextUse int64
}

// Policy tracks the objects of one cache. After every call their sizes add up
// to no more than the capacity. It is not safe for concurrent use.
type Policy interface {
	// Add records a new object and appends to victims the keys that must go,
	// which the policy has then dropped. The new key is among them if it is
	// refused, as one larger than the capacity always is. Adding a key that is
	// held counts as a request for it and updates its size.
	Add(a Access, victims []uint64) []uint64
	// Touch records a hit. It never evicts, and ignores a key that is not held.
	Touch(a Access)
	// Remove drops a key, if it is held.
	Remove(key uint64)
	// Resize sets the capacity and appends to victims the keys that must go.
	Resize(capacity int64, victims []uint64) []uint64
	// VictimAge is how long the next victim goes without a request: the longer,
	// the less a new object costs this cache. It is 0 when nothing is held.
	VictimAge(now time.Duration) time.Duration
	// Used is the sum of the held objects' sizes.
	Used() int64
}

// Default names the policy that an edge uses unless told otherwise.
const Default = "pair-lfu"

type row struct {
	name    string
	build   func(Options) Policy
	offline bool
}

var policies = []row{
	{name: "pair-lfu", build: newPairLFU},
	{name: "lru", build: newLRU},
	{name: "pair-lru", build: newPairLRU},
	{name: "gtsfd", build: newGTSFD},
	{name: "gp2", build: newGP2},
	{name: "gp2a", build: newGP2A},
	{name: "sgr2", build: newSGR2},
	{name: "fifo", build: newFIFO},
	{name: "lfuda", build: newLFUDA},
	{name: "gdsf", build: newGDSF},
	{name: "s3fifo", build: newS3FIFO},
	{name: "opt", build: newOPT, offline: true},
}

// New returns the named policy. The empty name means Default.
func New(name string, o Options) (Policy, error) {
	if name == "" {
		name = Default
	}
	if err := o.validate(); err != nil {
		return nil, err
	}
	for _, p := range policies {
		if p.name == name {
			return p.build(o), nil
		}
	}
	return nil, fmt.Errorf("unknown eviction %q (choose from %s)", name, strings.Join(Names(), ", "))
}

// Names lists the policies that New knows.
func Names() []string {
	names := make([]string, len(policies))
	for i, p := range policies {
		names[i] = p.name
	}
	return names
}

// Offline reports whether the named policy needs Access.NextUse, and so cannot
// run in a live edge.
func Offline(name string) bool {
	for _, p := range policies {
		if p.name == name {
			return p.offline
		}
	}
	return false
}
