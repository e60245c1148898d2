package esi

import "sync"

// Budget is the memory that buffers and fragments count against.
type Budget interface {
	Reserve(bytes int64) bool
	Release(bytes int64)
}

// Room is a Budget that falls back on memory of its own, so that whatever else has taken the shared one, such as
// another site's slow downloads, pages can still be assembled.
type Room struct {
	Shared Budget

	mu         sync.Mutex
	size, used int64
}

// SetAside takes the room's own memory from the shared budget, unless it has that already.
func (r *Room) SetAside(bytes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.size == 0 && r.Shared.Reserve(bytes) {
		r.size = bytes
	}
}

// Reserve implements Budget.
func (r *Room) Reserve(bytes int64) bool {
	if r.Shared.Reserve(bytes) {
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

// Release implements Budget. It refills the room's own memory first.
func (r *Room) Release(bytes int64) {
	r.mu.Lock()
	own := min(bytes, r.used)
	r.used -= own
	r.mu.Unlock()
	r.Shared.Release(bytes - own)
}
