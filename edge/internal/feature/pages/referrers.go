package pages

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// referrerLife is long enough for a slow page load.
const referrerLife = 30 * time.Second

// pageID is a page and its site, by their IDs.
type pageID struct{ ID, Site uint64 }

// clientID is a browser, as far as one can be told from another without a cookie.
type clientID uint64

// referrers remembers for a short while which page each client loaded a stylesheet or frame for, so that a
// request whose Referer names only that can be counted to the page. What one client says never shows in the
// answers for another. It has a fixed size, forgets on collision, takes no lock and allocates nothing.
type referrers struct {
	seed  maphash.Seed
	slots []referrerSlot
}

// A slot's check is the XOR of its key and contents, so a torn read is a miss.
type referrerSlot struct{ check, page, site, expires atomic.Uint64 }

// newReferrers returns a table in proportion to an edge's memory.
func newReferrers(memory int64) *referrers {
	length := 1 << (bits.Len64(uint64(min(max(memory>>14, 1<<8), 1<<18))) - 1)
	return &referrers{seed: maphash.MakeSeed(), slots: make([]referrerSlot, length)}
}

// Size returns the bytes that the table takes.
func (t *referrers) Size() int64 { return int64(len(t.slots)) * int64(unsafe.Sizeof(referrerSlot{})) }

// Client identifies a client by its address and User-Agent.
func (t *referrers) Client(address, agent string) clientID {
	return clientID(maphash.String(t.seed, address) + 3*maphash.String(t.seed, agent))
}

func (t *referrers) find(client clientID, referrer uint64) (*referrerSlot, uint64) {
	high, low := bits.Mul64(uint64(client)^referrer, 0x9e3779b97f4a7c15)
	key := high ^ low
	return &t.slots[key&uint64(len(t.slots)-1)], key
}

// Note records that what the client loads by way of a referrer belongs to a page.
func (t *referrers) Note(client clientID, referrer uint64, page pageID, now store.Time) {
	s, key := t.find(client, referrer)
	expires := uint64(now.Add(referrerLife))
	s.page.Store(page.ID)
	s.site.Store(page.Site)
	s.expires.Store(expires)
	s.check.Store(key ^ page.ID ^ page.Site ^ expires)
}

// Follow returns the page that was noted for a referrer.
func (t *referrers) Follow(client clientID, referrer uint64, now store.Time) (pageID, bool) {
	s, key := t.find(client, referrer)
	page, expires := pageID{s.page.Load(), s.site.Load()}, s.expires.Load()
	return page, s.check.Load() == key^page.ID^page.Site^expires && now < store.Time(expires)
}
