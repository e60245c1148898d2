package edge

import (
	"net/http"
	"strconv"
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

// answer is the origin's header section, judged.
type answer struct {
	status int
	header http.Header
	// size is the whole body's, or -1 if it is unknown.
	size           int64
	sliced         bool
	sent, received store.Time
	terms          httpcache.Terms
}

// judge sets the terms on which the answer may be shared.
func (q *request) judge(a *answer) {
	a.terms = httpcache.Judge(httpcache.Exchange{
		Request: q.selecting(), Status: a.status, Header: a.header, Sent: a.sent.Std(), Received: a.received.Std(),
	}, httpcache.Policy{
		TTL: q.rule.TTL, DefaultTTL: q.rule.DefaultTTL,
		StaleWhileRevalidate: q.rule.StaleWhileRevalidate, StaleIfError: q.rule.StaleIfError,
	})
}

// selecting returns the request's fields as far as they can shape the origin's response, its key aside.
func (q *request) selecting() httpcache.Fields { return selectingFields{q} }

type selectingFields struct{ *request }

func (s selectingFields) Field(name string) (string, bool) {
	switch {
	case name == "Cookie" && s.rule.StripCookies:
		return "", false // The cookies that reach the origin are in the partition.
	case name == "X-Forwarded-For":
		return s.client, s.client != ""
	}
	return s.fields.Field(name)
}

// draft makes an entry, as yet without a body, of an answer. It leaves the answer's header as it is.
func (q *request) draft(a *answer) *store.Entry {
	header := a.header.Clone()
	fields := httpcache.Header(header)
	coding := httpcache.ParseCoding(httpcache.Value(fields, "Content-Encoding"))
	names, _ := httpcache.VaryNames(fields)
	recodable := q.site.Compress && !a.sliced && coding != httpcache.OtherCoding && httpcache.Compressible(a.status, fields) &&
		(coding != httpcache.Identity || a.size < 0 || a.size >= minCompressed)

	tags := takeTags(header)
	if a.terms.Refusal == "" {
		for _, name := range a.terms.Withheld {
			delete(header, name)
		}
	}
	if recodable {
		httpcache.AddVary(header, "Accept-Encoding")
	}
	setLength(header, a.status, a.size)

	birth := a.received.Add(-a.terms.Age)
	return &store.Entry{
		Key:  store.Key{Name: q.name, Variant: variantFor(q.partition, httpcache.Select(names, q.selecting()), coding)},
		Tags: tags,
		Head: httpcache.NewHead(header),
		Meta: store.Meta{
			Status: uint16(a.status), TotalSize: a.size, Cost: a.received.Sub(a.sent), FetchBegan: q.now,
			Birth: birth, FreshUntil: birth.Add(a.terms.Lifetime),
			StaleWhileRevalidate: a.terms.StaleWhileRevalidate, StaleIfError: a.terms.StaleIfError,
			Flags: uint32(coding) | flagIf(a.terms.NeverStale, flagNeverStale) | flagIf(a.terms.Public, flagPublic) |
				flagIf(recodable, flagRecodable) | flagIf(a.sliced, flagSliced) |
				flagIf(coding != httpcache.Identity && coding != q.offeredCoding(), flagUnasked),
		},
	}
}

func setLength(header http.Header, status int, size int64) {
	if size < 0 || status == http.StatusNoContent {
		delete(header, "Content-Length")
	} else {
		header["Content-Length"] = []string{strconv.FormatInt(size, 10)}
	}
}

// takeTags removes a response's purge tags, which are for the cache alone, and returns them.
func takeTags(header http.Header) store.Tags {
	var tags []string
	for _, line := range header["Surrogate-Key"] {
		tags = append(tags, strings.Fields(line)...)
	}
	for tag := range httpcache.Members(httpcache.Value(httpcache.Header(header), "Cache-Tag")) {
		tags = append(tags, tag)
	}
	delete(header, "Surrogate-Key")
	delete(header, "Cache-Tag")
	return store.MakeTags(tags...)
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
