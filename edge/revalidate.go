package edge

import (
	"net/http"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// confirmed takes the origin's 304 to a request that carried f.entry's validators.
func (f fetch) confirmed(update *request.Answer) fill.Result {
	if !httpcache.Confirms(httpcache.Header(update.Header), f.entry.Head) {
		f.edge.store.Discard(f.entry)
		f.entry, f.unconditional = nil, true
		return fill.Result{}
	}
	f.Cache.ForwardStatus = http.StatusNotModified
	draft, merged := f.updated(f.entry, update)
	if merged.Terms.Refusal == "" && !f.claim.Share() { // The copy has been evicted, and its scope delegated, since the lookup.
		merged.Terms.Refusal = refusedDelegated
	}
	if merged.Terms.Refusal != "" {
		result := f.decline(merged, merged.Terms.Refusal)
		f.entry, f.Outcome = draft, request.Revalidated
		return result
	}
	f.accept(merged, f.freshen(draft, update), request.Revalidated)
	f.edge.store.Touch(f.entry, f.Page)
	return fill.Result{Entry: f.entry, Status: http.StatusNotModified}
}

// updated returns a draft of a stored entry with the fields of a 304 or HEAD response applied, and judged anew.
func (f fetch) updated(entry *store.Entry, update *request.Answer) (*store.Entry, *request.Answer) {
	merged := update.Implies(int(entry.Status), httpcache.Update(entry.Head, update.Header), entry.TotalSize)
	merged.Sliced = entry.Has(store.Sliced)
	f.Judge(merged)
	draft := f.Draft(merged)
	const ofTheBody = store.Unasked | store.Weakened
	draft.Flags = draft.Flags&^ofTheBody | entry.Flags&ofTheBody
	draft.ShareBody(entry)
	draft.Cost = entry.Cost
	if !httpcache.RestatesTags(update.Header) {
		draft.Tags = store.MakeTags(slices.AppendSeq(slices.Collect(draft.Tags.All()), entry.Tags.All())...)
	}
	return draft, merged
}

// freshen stores the updated draft of f.entry. The other codings of the same response are updated with it, so
// that none has to be made again.
func (f fetch) freshen(draft *store.Entry, update *request.Answer) *store.Entry {
	e := f.edge
	if !f.entry.Has(store.Recodable) { // No coding has been made from it.
		return e.keep(draft, f.Page)
	}
	variants := e.store.LoadVariants(f.Name)
	defer variants.Release()
	for _, other := range variants {
		if other.IsSibling(f.entry) && other.FetchBegan == f.entry.FetchBegan {
			sibling, _ := f.updated(other, update)
			_, _ = e.store.Put(sibling, f.Page) // If it is refused, keep removes the old one.
		}
	}
	return e.keep(draft, f.Page)
}

// learnFromPass takes what it can from the response to a GET or HEAD that was sent as it came.
func (f fetch) learnFromPass(resp *http.Response, sent store.Time) {
	a := request.AnswerOf(resp, sent)
	if f.Method == http.MethodHead {
		f.learnFromHead(a)
		return
	}
	if a.Status == http.StatusNotModified || a.Status == http.StatusPartialContent || !f.MayFill() {
		return
	}
	if refusal := f.assess(a, resp); refusal != "" {
		f.decline(a, refusal)
	} else {
		f.edge.uncacheable.Delete(f.Audience())
	}
}

// learnFromHead updates or discards the stored response that a HEAD has asked about (RFC 9111 §4.3.5).
func (f fetch) learnFromHead(a *request.Answer) {
	if f.entry == nil || a.Status != http.StatusOK || f.entry.Status != http.StatusOK || !f.SpeaksForOthers() {
		return
	}
	fields := httpcache.Header(a.Header)
	sameCoding := httpcache.ParseCoding(httpcache.Value(fields, "Content-Encoding")) == f.entry.Coding()
	if !httpcache.Confirms(fields, f.entry.Head) || sameCoding && a.Size >= 0 && a.Size != f.entry.TotalSize {
		f.edge.store.Discard(f.entry)
		return
	}
	if !httpcache.SharesValidator(fields, f.entry.Head) {
		return // Nothing shows that the body is the same.
	}
	if s := f.edge.store; !s.Holdings.InMemory(f.ID) && !s.Holdings.Has(f.ID) {
		return // The edge may have delegated its scope since.
	}
	if draft, merged := f.updated(f.entry, a); merged.Terms.Refusal == "" {
		f.freshen(draft, a)
	}
}
