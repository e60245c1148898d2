package esi

import (
	"hash/maphash"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
)

// recent has the documents of bodies that no entry in memory keeps: those at a peer, or only on disk. It goes by
// their content, and so needs no purging.
type recent struct {
	store     *store.Store
	seed      maphash.Seed // Nobody can make two bodies collide without it.
	byContent lossy.Table[*Document]

	mu          sync.Mutex // for changes
	used, limit int64
	hand        uint64
}

type content struct {
	sum              uint64
	coding           httpcache.Coding
	parse, announced bool
	role             Role
}

// document is b.Document, remembered.
func (r *recent) document(b Body, role Role) (*Document, error) {
	key := maphash.Comparable(r.seed, content{maphash.Bytes(r.seed, b.Bytes), b.Coding, b.Parse, b.Announced, role})
	if d, found := r.byContent.Get(key); found {
		return d, nil
	}
	d, err := b.Document(role)
	if err != nil || d.Footprint() > r.limit/2 || !r.store.Reserve(d.Footprint()) {
		return d, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forget(key)
	for r.used += d.Footprint(); r.used > r.limit; r.hand++ {
		r.forget(r.hand)
	}
	r.byContent.Put(key, d)
	return d, nil
}

// forget empties a key's slot.
func (r *recent) forget(key uint64) {
	if d, owner := r.byContent.Peek(key); d != nil && r.byContent.Delete(owner) {
		r.used -= d.Footprint()
		r.store.Release(d.Footprint())
	}
}
