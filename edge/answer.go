package edge

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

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
	statusTTL, hasStatusTTL := q.rule.StatusTTL.Of(a.status)
	a.terms = httpcache.Judge(httpcache.Exchange{
		Request: q.selecting(), Target: q.target, CookiesInKey: q.cookiesInKey(),
		Status: a.status, Header: a.header, Sent: a.sent.Std(), Received: a.received.Std(),
	}, httpcache.Policy{
		TTL: q.rule.TTL, DefaultTTL: q.rule.DefaultTTL, StatusTTL: statusTTL, HasStatusTTL: hasStatusTTL,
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
				flagIf(recodable, flagRecodable) | flagIf(a.sliced, flagSliced) | flagIf(q.unhinted(a), flagUnhinted) |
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
