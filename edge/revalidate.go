package edge

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// originalHead returns an entry's header section with the validators as the origin gave them.
func originalHead(entry *store.Entry) httpcache.Fields {
	if !has(entry, flagWeakened) {
		return headOf(entry)
	}
	header := headOf(entry).Header()
	header.Set("Etag", strings.TrimPrefix(header.Get("Etag"), "W/"))
	return httpcache.Header(header)
}

// confirmed takes the origin's 304 to a request that carried x.entry's validators.
func (x *exchange) confirmed(update *answer) fill.Result {
	if !httpcache.Confirms(httpcache.Header(update.header), headOf(x.entry)) {
		x.edge.discard(x.entry)
		x.entry, x.unconditional = nil, true
		return fill.Result{}
	}
	x.cache.ForwardStatus = http.StatusNotModified
	draft, merged := x.updated(x.entry, update)
	if merged.terms.Refusal != "" {
		result := x.decline(merged, merged.terms.Refusal)
		x.entry, x.outcome = draft, outcomeRevalidated
		return result
	}
	x.accept(merged, x.freshen(draft, update), outcomeRevalidated)
	x.edge.store.Touch(x.entry, x.page)
	return fill.Result{Entry: x.entry, Status: http.StatusNotModified}
}

// updated returns a draft of a stored entry with the fields of a 304 or HEAD response applied, and judged anew.
func (x *exchange) updated(entry *store.Entry, update *answer) (*store.Entry, *answer) {
	merged := &answer{
		status: int(entry.Status), header: httpcache.Update(headOf(entry), update.header), size: entry.TotalSize,
		sliced: has(entry, flagSliced), sent: update.sent, received: update.received,
	}
	x.judge(merged)
	draft := x.draft(merged)
	const ofTheBody = flagUnasked | flagWeakened
	draft.Flags = draft.Flags&^ofTheBody | entry.Flags&ofTheBody
	draft.Body, draft.Cost = entry.Body, entry.Cost
	if draft.Tags == "" {
		draft.Tags = entry.Tags
	}
	return draft, merged
}

// freshen stores the updated draft of x.entry. The other codings of the same response are updated with it, so
// that none has to be made again.
func (x *exchange) freshen(draft *store.Entry, update *answer) *store.Entry {
	e := x.edge
	for _, other := range e.store.Variants(x.name, nil) {
		if areSiblings(other, x.entry) && other.FetchBegan == x.entry.FetchBegan {
			sibling, _ := x.updated(other, update)
			_, _ = e.store.Put(sibling, x.page) // If it is refused, keep removes the old one.
		}
	}
	return e.keep(draft, x.page)
}

// learnFromPass takes what it can from the response to a GET or HEAD that was sent as it came.
func (x *exchange) learnFromPass(resp *http.Response, sent store.Time) {
	a := &answer{status: resp.StatusCode, header: resp.Header, size: resp.ContentLength, sent: sent, received: store.Now()}
	if x.method == http.MethodHead {
		x.learnFromHead(a)
		return
	}
	if a.status == http.StatusNotModified || a.status == http.StatusPartialContent || !x.mayFill() {
		return
	}
	if refusal := x.assess(a, resp); refusal != "" {
		x.decline(a, refusal)
	} else {
		x.edge.uncacheable.Forget(x.audience())
	}
}

// learnFromHead updates or discards the stored response that a HEAD has asked about (RFC 9111 §4.3.5).
func (x *exchange) learnFromHead(a *answer) {
	if x.entry == nil || a.status != http.StatusOK || x.entry.Status != http.StatusOK || !x.speaksForOthers() {
		return
	}
	fields := httpcache.Header(a.header)
	sameCoding := httpcache.ParseCoding(httpcache.Value(fields, "Content-Encoding")) == codingOf(x.entry)
	if !httpcache.Confirms(fields, headOf(x.entry)) || sameCoding && a.size >= 0 && a.size != x.entry.TotalSize {
		x.edge.discard(x.entry)
		return
	}
	if !httpcache.SharesValidator(fields, headOf(x.entry)) {
		return // Nothing shows that the body is the same.
	}
	if draft, merged := x.updated(x.entry, a); merged.terms.Refusal == "" {
		x.freshen(draft, a)
	}
}
