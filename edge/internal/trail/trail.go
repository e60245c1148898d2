// Package trail remembers for a short while which page each client loaded a stylesheet or frame for, so that a
// request whose Referer names only that can be counted to the page. What one client says never shows in the
// answers for another.
package trail

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/edge/internal/store"
)

// life is long enough for a slow page load.
const life = 30 * time.Second

// Page is a page and its site, by their IDs.
type Page struct{ ID, Site uint64 }

// Client is a browser, as far as one can be told from another without a cookie.
type Client uint64

// Table has a fixed size, and forgets on collision. It takes no lock and allocates nothing.
type Table struct {
	seed  maphash.Seed
	slots []slot
}

// A slot's check is the XOR of its key and contents, so a torn read is a miss.
type slot struct{ check, page, site, expires atomic.Uint64 }

// New returns a table in proportion to an edge's memory.
func New(memory int64) *Table {
	length := 1 << (bits.Len64(uint64(min(max(memory>>14, 1<<8), 1<<18))) - 1)
	return &Table{seed: maphash.MakeSeed(), slots: make([]slot, length)}
}

// Size returns the bytes that the table takes.
func (t *Table) Size() int64 { return int64(len(t.slots)) * int64(unsafe.Sizeof(slot{})) }

// Client identifies a client by its address and User-Agent.
func (t *Table) Client(address, agent string) Client {
	return Client(maphash.String(t.seed, address) + 3*maphash.String(t.seed, agent))
}

func (t *Table) find(client Client, referrer uint64) (*slot, uint64) {
	high, low := bits.Mul64(uint64(client)^referrer, 0x9e3779b97f4a7c15)
	key := high ^ low
	return &t.slots[key&uint64(len(t.slots)-1)], key
}

// Note records that what the client loads by way of a referrer belongs to a page.
func (t *Table) Note(client Client, referrer uint64, page Page, now store.Time) {
	s, key := t.find(client, referrer)
	expires := uint64(now.Add(life))
	s.page.Store(page.ID)
	s.site.Store(page.Site)
	s.expires.Store(expires)
	s.check.Store(key ^ page.ID ^ page.Site ^ expires)
}

// Follow returns the page that was noted for a referrer.
func (t *Table) Follow(client Client, referrer uint64, now store.Time) (Page, bool) {
	s, key := t.find(client, referrer)
	page, expires := Page{s.page.Load(), s.site.Load()}, s.expires.Load()
	return page, s.check.Load() == key^page.ID^page.Site^expires && now < store.Time(expires)
}
