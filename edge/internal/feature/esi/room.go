package esi

import (
	"sync"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// room takes memory from the store's and falls back on its own, so that whatever else has taken the store's, such as
// another site's slow downloads, pages can still be assembled.
type room struct {
	store *store.Store

	mu         sync.Mutex
	size, used int64
}

// SetAside takes memory from the store for pages alone, unless that has been done.
func (a *Assembler) SetAside(bytes int64) {
	a.room.mu.Lock()
	defer a.room.mu.Unlock()
	if a.room.size == 0 && a.store.Reserve(bytes) {
		a.room.size = bytes
	}
}

func (r *room) reserve(bytes int64) bool {
	if r.store.Reserve(bytes) {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if bytes > r.size-r.used {
		return false
	}
	r.used += bytes
	return true
}

// release refills the room's own memory first.
func (r *room) release(bytes int64) {
	r.mu.Lock()
	own := min(bytes, r.used)
	r.used -= own
	r.mu.Unlock()
	r.store.Release(bytes - own)
}
