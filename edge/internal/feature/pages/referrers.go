package pages

import (
	"hash/maphash"
	"math/bits"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
)

// referrerLife is long enough for a slow page load.
const referrerLife = 30 * time.Second

// pageID is a page and its site, by their IDs.
type pageID struct{ ID, Site uint64 }

// clientID is a browser, as far as one can be told from another without a cookie.
type clientID uint64

// referrers remembers for a short while which page each client loaded a stylesheet or frame for, so that a
// request whose Referer names only that can be counted to the page. What one client says never shows in the
// answers for another.
type referrers struct {
	seed  maphash.Seed
	pages lossy.Table[referred]
}

type referred struct {
	page    pageID
	expires store.Time
}

// newReferrers returns a table in proportion to an edge's memory.
func newReferrers(memory int64) *referrers {
	return &referrers{seed: maphash.MakeSeed(), pages: lossy.New[referred](int(min(max(memory>>14, 1<<8), 1<<18)))}
}

// Client identifies a client by its address and User-Agent.
func (t *referrers) Client(address, agent string) clientID {
	return clientID(maphash.String(t.seed, address) + 3*maphash.String(t.seed, agent))
}

func (client clientID) key(referrer uint64) uint64 {
	high, low := bits.Mul64(uint64(client)^referrer, 0x9e3779b97f4a7c15)
	return high ^ low
}

// Note records that what the client loads by way of a referrer belongs to a page.
func (t *referrers) Note(client clientID, referrer uint64, page pageID, now store.Time) {
	t.pages.Put(client.key(referrer), referred{page, now.Add(referrerLife)})
}

// Follow returns the page that was noted for a referrer.
func (t *referrers) Follow(client clientID, referrer uint64, now store.Time) (pageID, bool) {
	noted, found := t.pages.Get(client.key(referrer))
	return noted.page, found && now < noted.expires
}
