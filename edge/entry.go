package edge

import (
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// The bits of an entry's Flags. They are stored on disk and sent to peers: add new ones at the end.
const (
	codingMask uint32 = 1<<3 - 1

	flagNeverStale uint32 = 1 << (iota + 2)
	flagPublic            // may answer requests with Authorization
	flagRecodable         // other codings may be made from it
	flagUnasked           // the origin sends this coding whether or not a client accepts it
	flagWeakened          // the origin's ETag is strong, and this is another coding than it stood for
	flagSliced            // the body is in entries of its own
	flagPrefetched        // in the front tier only: it was fetched for the view that pulled it
	flagUnhinted          // a browser that had preloaded it would ask again
)

func has(e *store.Entry, flag uint32) bool     { return e.Flags&flag != 0 }
func codingOf(e *store.Entry) httpcache.Coding { return httpcache.Coding(e.Flags & codingMask) }
func headOf(e *store.Entry) httpcache.Head     { return e.Head }

func flagIf(condition bool, flag uint32) uint32 {
	if condition {
		return flag
	}
	return 0
}

// A variant is "partition selector coding". Entries that differ in the coding alone are siblings.
func variantFor(partition string, selector httpcache.Selector, coding httpcache.Coding) string {
	return partition + " " + string(selector) + " " + coding.String()
}

func splitVariant(variant string) (partition string, selector httpcache.Selector) {
	partition, rest, _ := strings.Cut(variant, " ")
	text, _, _ := strings.Cut(rest, " ")
	return partition, httpcache.Selector(text)
}

func areSiblings(a, b *store.Entry) bool {
	aPartition, aSelector := splitVariant(a.Variant)
	bPartition, bSelector := splitVariant(b.Variant)
	return aPartition == bPartition && aSelector == bSelector && codingOf(a) != codingOf(b)
}

// withBody returns a draft completed by its body.
func withBody(draft *store.Entry, body []byte) *store.Entry {
	whole := draft.Draft()
	whole.Body = body
	if size := int64(len(body)); whole.TotalSize != size {
		header := headOf(draft).Header()
		setLength(header, int(draft.Status), size)
		whole.Head, whole.TotalSize = httpcache.NewHead(header), size
	}
	return whole
}

func lifetimeOf(e *store.Entry) time.Duration { return e.FreshUntil.Sub(e.Birth) }

func stateAt(e *store.Entry, now store.Time) httpcache.State {
	return httpcache.State{
		Age: now.Sub(e.Birth), TTL: e.FreshUntil.Sub(now), NeverStale: has(e, flagNeverStale),
		StaleWhileRevalidate: e.StaleWhileRevalidate, StaleIfError: e.StaleIfError,
	}
}

// stateOf is a stored entry's state, with purges taken into account.
func (e *Edge) stateOf(entry *store.Entry, now store.Time) httpcache.State {
	state := stateAt(entry, now)
	if standing := e.store.Standing(entry); standing != store.Good {
		state.TTL = min(state.TTL, -1)
		state.NeverStale = state.NeverStale || standing != store.SoftPurged
	}
	return state
}
