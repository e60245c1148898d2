// Package cached says what the flags, the variant and the header section of a stored entry mean. To the store
// they are only bits and text.
package cached

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/arena"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/internal/config"
)

const (
	// MinCompressed is the size below which compression saves less than its fields cost.
	MinCompressed = 256
	// Small is the size up to which a body is gathered or pulled even if it is not to be kept. A larger one costs
	// less streamed, which allocates nothing.
	Small = 32 << 10
	// GuessedSize stands for an object's size until that is known.
	GuessedSize = 16 << 10
)

// ErrUnusable marks a response that cannot be made into what the client asked for.
var ErrUnusable = errors.New("the stored response will not do")

// MaxWhole is the largest body that is kept in one piece.
func MaxWhole(cfg *config.Config) int64 { return int64(cfg.Memory) / 8 }

// The bits of an entry's Flags. They are stored on disk and sent to peers: add new ones at the end.
const (
	CodingMask uint32 = 1<<3 - 1

	NeverStale uint32 = 1 << (iota + 2)
	Public            // may answer requests with Authorization
	Recodable         // other codings may be made from it
	Unasked           // the origin sends this coding whether or not a client accepts it
	Weakened          // the origin's ETag is strong, and this is another coding than it stood for
	Sliced            // the body is in entries of its own
	Prefetched        // in the front tier only: it was fetched for the view that pulled it
	Unhinted          // a browser that had preloaded it would ask again
)

// Has reports whether an entry has any of the flags.
func Has(e *store.Entry, flag uint32) bool { return e.Flags&flag != 0 }

// Coding is that of an entry's body.
func Coding(e *store.Entry) httpcache.Coding { return httpcache.Coding(e.Flags & CodingMask) }

// Head is an entry's header section.
func Head(e *store.Entry) httpcache.Head { return e.Head }

// FlagIf returns the flag or 0.
func FlagIf(condition bool, flag uint32) uint32 {
	if condition {
		return flag
	}
	return 0
}

// Variant returns "partition selector coding".
func Variant(partition string, selector httpcache.Selector, coding httpcache.Coding) string {
	return partition + " " + string(selector) + " " + coding.String()
}

// SplitVariant undoes Variant, but for the coding.
func SplitVariant(variant string) (partition string, selector httpcache.Selector) {
	partition, rest, _ := strings.Cut(variant, " ")
	text, _, _ := strings.Cut(rest, " ")
	return partition, httpcache.Selector(text)
}

// AreSiblings reports whether two entries differ in the coding alone.
func AreSiblings(a, b *store.Entry) bool {
	aPartition, aSelector := SplitVariant(a.Variant)
	bPartition, bSelector := SplitVariant(b.Variant)
	return aPartition == bPartition && aSelector == bSelector && Coding(a) != Coding(b)
}

// WithBody returns a draft completed by its body, for which the caller's reference to the buffer stands.
func WithBody(draft *store.Entry, body *arena.Buffer) *store.Entry {
	whole := draft.Draft()
	whole.SetBuffer(body)
	if size := whole.Size(); whole.TotalSize != size {
		header := Head(draft).Header()
		SetLength(header, int(draft.Status), size)
		whole.Head, whole.TotalSize = httpcache.NewHead(header), size
	}
	return whole
}

// Lifetime is how long an entry is fresh for.
func Lifetime(e *store.Entry) time.Duration { return e.FreshUntil.Sub(e.Birth) }

// StateAt is an entry's state, purges aside.
func StateAt(e *store.Entry, now store.Time) httpcache.State {
	return httpcache.State{
		Age: now.Sub(e.Birth), TTL: e.FreshUntil.Sub(now), NeverStale: Has(e, NeverStale),
		StaleWhileRevalidate: e.StaleWhileRevalidate, StaleIfError: e.StaleIfError,
	}
}

// State is a stored entry's state, with purges taken into account.
func State(s *store.Store, entry *store.Entry, now store.Time) httpcache.State {
	state := StateAt(entry, now)
	if standing := s.Standing(entry); standing != store.Good {
		state.TTL = min(state.TTL, -1)
		state.NeverStale = state.NeverStale || standing != store.SoftPurged
	}
	return state
}

// Discard removes a stored response in all its codings.
func Discard(s *store.Store, entry *store.Entry) {
	variants := s.LoadVariants(entry.Name)
	defer variants.Release()
	for _, other := range variants {
		if (other.Variant == entry.Variant || AreSiblings(other, entry)) && other.FetchBegan <= entry.FetchBegan {
			s.Remove(other)
		}
	}
}

// OriginalHead returns an entry's header section with the validators as the origin gave them.
func OriginalHead(entry *store.Entry) httpcache.Fields {
	if !Has(entry, Weakened) {
		return Head(entry)
	}
	header := Head(entry).Header()
	header.Set("Etag", strings.TrimPrefix(header.Get("Etag"), "W/"))
	return httpcache.Header(header)
}

// SetLength states the size of a body, which is negative if unknown.
func SetLength(header http.Header, status int, size int64) {
	if size < 0 || status == http.StatusNoContent {
		delete(header, "Content-Length")
	} else {
		header["Content-Length"] = []string{strconv.FormatInt(size, 10)}
	}
}

// TakeTags removes a response's purge tags, which are for the cache alone, and returns them.
func TakeTags(header http.Header) store.Tags {
	return store.MakeTags(httpcache.TakeTags(header)...)
}

// SetCoding makes a header describe another coding of its body. That is no longer the same bytes, so its ETag
// becomes weak; SetCoding reports whether it was strong.
func SetCoding(h http.Header, coding httpcache.Coding, size int64) (weakened bool) {
	if delete(h, "Content-Encoding"); coding != httpcache.Identity {
		h.Set("Content-Encoding", coding.String())
		delete(h, "Accept-Ranges")
	}
	SetLength(h, http.StatusOK, size)
	tag := h.Get("Etag")
	if weakened = tag != "" && !strings.HasPrefix(tag, "W/"); weakened {
		h.Set("Etag", "W/"+tag)
	}
	return weakened
}
