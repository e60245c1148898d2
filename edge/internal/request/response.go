package request

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Answer is the origin's header section, judged.
type Answer struct {
	Status int
	Header http.Header
	// Size is the whole body's, or -1 if it is unknown.
	Size           int64
	Sliced         bool
	Sent, Received store.Time
	// Birth is set if a shield has stored the response, Shared if that has fetched it for another request, and Stale if
	// its copy has stood in for the origin.
	Birth         store.Time
	Shared, Stale bool
	Terms         httpcache.Terms
}

// AnswerOf returns the answer that has just come to a request sent at the given time.
func AnswerOf(resp *http.Response, sent store.Time) *Answer {
	a := &Answer{Status: resp.StatusCode, Header: resp.Header, Size: resp.ContentLength, Sent: sent, Received: store.Now()}
	if body, fromShield := resp.Body.(cachedBody); fromShield {
		a.Birth, a.Shared, a.Stale = body.Cached()
	}
	return a
}

// Implies returns the whole response that a 206 or 304 is news of.
func (a *Answer) Implies(status int, header http.Header, size int64) *Answer {
	whole := *a
	whole.Status, whole.Header, whole.Size, whole.Sliced, whole.Terms = status, header, size, false, httpcache.Terms{}
	return &whole
}

// Judge sets the terms on which the answer may be shared.
func (q *Request) Judge(a *Answer) {
	statusTTL, hasStatusTTL := q.Rule.StatusTTL.Of(a.Status)
	x := httpcache.Exchange{
		Request: q.Selecting(), Target: q.Target, CookiesInKey: q.unkeyedCookies() == "",
		Status: a.Status, Header: a.Header, Sent: a.Sent.Std(), Received: a.Received.Std(), Stale: a.Stale,
	}
	if a.Birth != 0 {
		x.Birth = a.Birth.Std()
	}
	if a.Shared { // This request's cookies have not shaped it.
		x.Request = httpcache.Header(nil)
	}
	a.Terms = httpcache.Judge(x, httpcache.Policy{
		TTL: q.Rule.TTL, DefaultTTL: q.Rule.DefaultTTL, StatusTTL: statusTTL, HasStatusTTL: hasStatusTTL,
		StaleWhileRevalidate: q.Rule.StaleWhileRevalidate, StaleIfError: q.Rule.StaleIfError,
		WithholdCookies: q.Rule.WithholdSetCookie && !q.changesKeyCookie(a.Header),
	})
}

// Selecting returns the request's fields as far as they can shape the origin's response, its key aside.
func (q *Request) Selecting() httpcache.Fields { return selectingFields{q} }

type selectingFields struct{ *Request }

func (s selectingFields) Field(name string) (string, bool) {
	switch {
	case name == "Cookie" && s.Rule.HidesCookies():
		cookies := s.unkeyedCookies() // The key cookies are in the partition.
		return cookies, cookies != ""
	case name == "X-Forwarded-For":
		return s.Client, s.Client != ""
	}
	return s.Fields.Field(name)
}

// Draft makes an entry, as yet without a body, of an answer. It leaves the answer's header as it is.
func (q *Request) Draft(a *Answer) *store.Entry {
	header := a.Header.Clone()
	fields := httpcache.Header(header)
	coding := httpcache.ParseCoding(httpcache.Value(fields, "Content-Encoding"))
	names, _ := httpcache.VaryNames(fields)
	recodable := q.Site.Compress && !a.Sliced && coding != httpcache.OtherCoding && httpcache.Compressible(a.Status, fields) &&
		(coding != httpcache.Identity || a.Size < 0 || a.Size >= store.MinCompressed)

	tags := store.TakeTags(header)
	delete(header, IDField) // A copy of an earlier release may have one.
	if a.Terms.Refusal == "" {
		for _, name := range a.Terms.Withheld {
			delete(header, name)
		}
	}
	if recodable {
		httpcache.AddVary(header, "Accept-Encoding")
	}
	store.SetLength(header, a.Status, a.Size)

	birth := a.Received.Add(-a.Terms.Age)
	return &store.Entry{
		Key:  store.Key{Name: q.Name, Variant: store.Variant(q.Partition, httpcache.Select(names, q.Selecting()), coding)},
		Tags: tags,
		Head: httpcache.NewHead(header),
		Meta: store.Meta{
			Status: uint16(a.Status), TotalSize: a.Size, Cost: a.Received.Sub(a.Sent), FetchBegan: q.Now,
			Birth: birth, FreshUntil: birth.Add(a.Terms.Lifetime),
			StaleWhileRevalidate: a.Terms.StaleWhileRevalidate, StaleIfError: a.Terms.StaleIfError,
			Flags: uint32(coding) | store.FlagIf(a.Terms.NeverStale, store.NeverStale) | store.FlagIf(a.Terms.Public, store.Public) |
				store.FlagIf(recodable, store.Recodable) | store.FlagIf(a.Sliced, store.Sliced) | store.FlagIf(q.Unhinted(a), store.Unhinted) |
				store.FlagIf(coding != httpcache.Identity && coding != q.OfferedCoding(), store.Unasked),
		},
	}
}

// OriginInTrouble reports whether a fetch failed in a way that may pass.
func OriginInTrouble(result fill.Result) bool {
	return result.Err != nil || result.Status >= http.StatusInternalServerError || result.Status == http.StatusTooManyRequests
}

// Unhinted reports whether a response may be a page's object, and is one that a browser would ask for again.
func (q *Request) Unhinted(a *Answer) bool {
	mediaType := httpcache.MediaType(a.Header.Get("Content-Type"))
	if a.Status == http.StatusOK && (strings.HasSuffix(mediaType, "html") || strings.HasSuffix(mediaType, "json")) {
		return false
	}
	header := a.Header
	if len(q.Rule.RemoveHeaders)+len(q.Rule.SetHeaders) > 0 || q.Rule.BrowserTTL != nil {
		header = header.Clone()
		h := HeaderOf(header)
		q.SetBrowserTTL(h)
		q.Rewrite(h)
	}
	return !httpcache.BrowserReuses(a.Status, header, a.Received.Std(), a.Terms.Lifetime)
}

// Choose returns the best of a name's responses for a request, or nil if none matches.
func (q *Request) Choose(s *store.Store, variants []*store.Entry) (best *store.Entry) {
	for _, entry := range variants {
		if (best == nil || Prefers(q.Accepted, q.ForRegion(), entry, best)) && q.Matches(entry) && s.Standing(entry) != store.Purged {
			best = entry
		}
	}
	return best
}

// Matches reports whether an entry of the request's name is an answer to it, freshness aside.
func (q *Request) Matches(entry *store.Entry) bool {
	partition, selector := store.SplitVariant(entry.Variant)
	switch {
	case partition != q.Partition:
		return false
	case q.Accepted[entry.Coding()] == 0 && !entry.Has(store.Recodable|store.Unasked):
		return false
	case !entry.Has(store.Public) && httpcache.Has(q.Fields, "Authorization"):
		// The origin may well have more to say to this user than it had to an anonymous one.
		return false
	}
	return selector == "" || selector.Matches(q.Selecting())
}

// Prefers takes the more recent response (RFC 9111 §4), and among codings of one response the client's favourite.
// Another region would rather have the origin's own, whose ETag is strong.
func Prefers(accepted httpcache.Accepted, forRegion bool, a, b *store.Entry) bool {
	fetchedApart := !a.Has(store.Recodable) && !b.Has(store.Recodable) && a.IsSibling(b)
	if a.FetchBegan != b.FetchBegan && !fetchedApart {
		return a.FetchBegan > b.FetchBegan
	}
	if forRegion && a.Has(store.Weakened) != b.Has(store.Weakened) && accepted[a.Coding()] > 0 && accepted[b.Coding()] > 0 {
		return b.Has(store.Weakened)
	}
	return accepted.Prefers(a.Coding(), b.Coding())
}

// Servable reports whether an entry is fresh, and as fresh as the request demands.
func (q *Request) Servable(s *store.Store, entry *store.Entry) bool {
	state := s.State(entry, q.Now)
	return state.TTL > 0 && state.Use(q.Demands) == httpcache.Serve
}

// PlainHit returns the entry, retained, if it can be sent as it is.
func (q *Request) PlainHit(s *store.Store, entry *store.Entry) *store.Entry {
	if entry == nil || entry.Has(store.Sliced) || entry.Streamed() || q.WantedCoding(entry) != entry.Coding() ||
		!q.Servable(s, entry) || q.OwnsRedirect(int(entry.Status)) || !entry.Retain() {
		return nil
	}
	return entry
}

// WantedCoding is where the coding of a stored response is chosen, for a hit and for the steps alike.
func (q *Request) WantedCoding(entry *store.Entry) httpcache.Coding {
	held := entry.Coding()
	tiny := held == httpcache.Identity && entry.TotalSize >= 0 && entry.TotalSize < store.MinCompressed
	if !entry.Has(store.Recodable) || q.Accepted[held] > 0 && (tiny || q.ForRegion() || q.Demands.NoTransform || !q.Site.Compress) {
		return held
	}
	return q.Accepted.Best()
}

// CachePrefix begins an edge's name in Cache-Status.
const CachePrefix = "covey/"

// Outcome is how a request was answered. Each request has exactly one.
type Outcome uint8

// The outcomes, and their number.
const (
	Failed      Outcome = iota // the origin failed, and nothing could stand in
	Hit                        // fresh from the store
	Stale                      // stale from the store, as the origin, a rule or the client allowed
	Revalidated                // from the store, once the origin had confirmed it
	Miss                       // fetched for the store
	Collapsed                  // from another request's fetch
	Peer                       // relayed from the edge that holds the object
	Pass                       // from the origin, and not to be shared
	Bypass                     // from the origin, because of the method, the request or a rule
	Refused                    // beyond a limit, malformed, or for an unknown host
	Abandoned                  // the client left before there was an answer
	Plan                       // a page's plan
	Redirected                 // by a route
	Denied                     // by a route's address lists, or for its signature
	Limited                    // by a route's rate limit
	Purged                     // an application's purge was done
	Outcomes
)

var outcomeNames = [Outcomes]string{
	"error", "hit", "stale", "revalidated", "miss", "collapsed", "peer", "pass", "bypass", "refused", "abandoned", "plan",
	"redirected", "denied", "limited", "purge",
}

func (o Outcome) String() string { return outcomeNames[o] }

// Result is what became of a request.
type Result struct {
	Outcome Outcome
	// Status is 0 if no response was begun, and Sent counts the body's bytes.
	Status int
	Sent   int64
	Cache  httpcache.Status
	// Holder is the edge that a copy in the pull buffer came from, and HolderCache its part of Cache-Status.
	Holder      string
	HolderCache httpcache.Status
	Upstream    Upstream
	// Attempts are those that this edge itself made at the origin.
	Attempts origin.Attempts
	// For Cache-Status: the members of the shield's edges, and what the shield did or why it was bypassed.
	ShieldMembers, ShieldOutcome string
	// ContentType is set only for the access log and for tail.
	ContentType string
}

// AppendStatus appends the members of Cache-Status that the cluster adds here.
func (r *Result) AppendStatus(dst []byte, cacheName string) []byte {
	if r.ShieldMembers != "" {
		dst = append(append(dst, r.ShieldMembers...), ", "...)
	}
	if r.Holder != "" {
		dst = append(r.HolderCache.Append(append(dst, CachePrefix...), r.Holder), ", "...)
	}
	if dst = r.Cache.Append(dst, cacheName); r.ShieldOutcome != "" {
		dst = append(append(dst, "; shield="...), r.ShieldOutcome...)
	}
	return dst
}
