package store

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
)

// This file says what the flags, the variant and the header section of an entry mean in HTTP.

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

// MaxWhole is the largest body that is kept in one piece in so much memory.
func MaxWhole(memory int64) int64 { return memory / 8 }

// The bits of an entry's Flags. They are stored on disk and sent to peers: add new ones at the end.
const (
	CodingMask uint32 = 1<<3 - 1

	NeverStale uint32 = 1 << (iota + 2)
	Public            // may answer requests with Authorization
	Recodable         // other codings may be made from it
	Unasked           // the origin sends this coding whether or not a client accepts it
	Weakened          // the origin's ETag is strong, and this is another coding than it stood for
	Sliced            // the body is in entries of its own
	Prefetched        // in the pull buffer only: it was fetched for the view that pulled it
	Unhinted          // a browser that had preloaded it would ask again
)

// Has reports whether an entry has any of the flags.
func (e *Entry) Has(flag uint32) bool { return e.Flags&flag != 0 }

// Coding is that of an entry's body.
func (e *Entry) Coding() httpcache.Coding { return httpcache.Coding(e.Flags & CodingMask) }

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

// IsSibling reports whether two entries differ in the coding alone.
func (e *Entry) IsSibling(b *Entry) bool {
	aPartition, aSelector := SplitVariant(e.Variant)
	bPartition, bSelector := SplitVariant(b.Variant)
	return aPartition == bPartition && aSelector == bSelector && e.Coding() != b.Coding()
}

// WithBody returns a draft completed by its body, for which the caller's reference to the buffer stands.
func (e *Entry) WithBody(body *arena.Buffer) *Entry {
	whole := e.Draft()
	whole.SetBuffer(body)
	if size := whole.Size(); whole.TotalSize != size {
		header := e.Head.Header()
		SetLength(header, int(e.Status), size)
		whole.Head, whole.TotalSize = httpcache.NewHead(header), size
	}
	return whole
}

// Lifetime is how long an entry is fresh for.
func (e *Entry) Lifetime() time.Duration { return e.FreshUntil.Sub(e.Birth) }

// StateAt is an entry's state, purges aside.
func (e *Entry) StateAt(now Time) httpcache.State {
	return httpcache.State{
		Age: now.Sub(e.Birth), TTL: e.FreshUntil.Sub(now), NeverStale: e.Has(NeverStale),
		StaleWhileRevalidate: e.StaleWhileRevalidate, StaleIfError: e.StaleIfError,
	}
}

// State is a stored entry's state, with purges taken into account.
func (s *Store) State(entry *Entry, now Time) httpcache.State {
	state := entry.StateAt(now)
	if standing := s.Standing(entry); standing != Good {
		state.TTL = min(state.TTL, -1)
		state.NeverStale = state.NeverStale || standing != SoftPurged
	}
	return state
}

// Discard removes a stored response in all its codings.
func (s *Store) Discard(entry *Entry) {
	variants := s.LoadVariants(entry.Name)
	defer variants.Release()
	for _, other := range variants {
		if (other.Variant == entry.Variant || other.IsSibling(entry)) && other.FetchBegan <= entry.FetchBegan {
			s.Remove(other)
		}
	}
}

// OriginalHead returns an entry's header section with the validators as the origin gave them.
func (e *Entry) OriginalHead() httpcache.Fields {
	if !e.Has(Weakened) {
		return e.Head
	}
	header := e.Head.Header()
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
func TakeTags(header http.Header) Tags {
	return MakeTags(httpcache.TakeTags(header)...)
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
