package edge

import (
	"net/http"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// A fill sends the client's Range as it came: the link may work only once, or be signed with it. Other bytes are
// asked for only when the origin's answer has shown that the object is everyone's.

// isPartial reports whether the answer to a Range is anything less than the object.
func isPartial(resp *http.Response) bool {
	if stated := resp.Header.Get("Content-Range"); resp.StatusCode == http.StatusOK && stated != "" {
		span, total, valid := httpcache.ParseContentRange(stated)
		return !valid || span.Length != total
	}
	return resp.StatusCode == http.StatusPartialContent || resp.StatusCode == http.StatusRequestedRangeNotSatisfiable
}

// part is a partial response, read as news of the whole object.
type part struct {
	resp *http.Response
	// whole is the 200 that it stands for, judged. Its size is -1 unless the body is the one span.
	whole *answer
	span  httpcache.Span
}

func (x *exchange) partOf(a *answer, resp *http.Response) part {
	p := part{resp: resp, whole: &answer{status: http.StatusOK, header: a.header.Clone(), size: -1, sent: a.sent, received: a.received}}
	delete(p.whole.header, "Content-Range")
	if span, total, valid := spanOf(resp); valid {
		p.span, p.whole.size = span, total
	}
	x.judge(p.whole)
	return p
}

// spanOf returns the bytes that a 206 holds, unless its fields disagree on that.
func spanOf(resp *http.Response) (span httpcache.Span, total int64, valid bool) {
	span, total, valid = httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	return span, total, valid && resp.StatusCode == http.StatusPartialContent && (resp.ContentLength < 0 || resp.ContentLength == span.Length)
}

// storable reports whether a part begins where something that can be stored does.
func (e *Edge) storable(p part) bool {
	return p.span.Length == p.whole.size || p.span.Length > 0 && p.span.Start%e.sliceSize() == 0 && e.shouldSlice(p.whole, true)
}

// takePartial takes the origin's partial answer to the client's own Range. It ends as fetch does.
func (x *exchange) takePartial(a *answer, resp *http.Response) (fill.Result, *http.Response) {
	e, p := x.edge, x.partOf(a, resp)
	ranges := httpcache.ParseRanges(httpcache.Value(x.fields, "Range"))
	switch refusal := p.whole.terms.Refusal; {
	case a.status == http.StatusRequestedRangeNotSatisfiable && x.rangeWasNotUnderstood(p):
	case a.status == http.StatusRequestedRangeNotSatisfiable:
		if strings.HasPrefix(resp.Header.Get("Content-Range"), "bytes ") { // As from the store, it has no body.
			resp.Body.Close()
			delete(resp.Header, "Content-Encoding")
			setLength(resp.Header, a.status, 0)
			resp.Body, resp.ContentLength, resp.Trailer = http.NoBody, 0, nil
		}
		return x.decline(a, httpcache.RefusedStatus), resp
	case a.status == http.StatusOK, ranges == nil:
		return x.decline(a, httpcache.RefusedStatus), resp
	case refusal != "":
		return x.decline(p.whole, refusal), resp
	case e.storable(p):
		result, taken := x.take(p.whole, resp, p.span)
		if taken {
			resp = nil
		}
		return result, resp
	case p.whole.size > e.maxWhole() && !e.shouldSlice(p.whole, true):
		return x.decline(p.whole, refusedTooLarge), resp
	}
	return x.fetchAround(p, ranges)
}

// rangeWasNotUnderstood reports whether a 416 is about the Range's form, and nothing hints at a private object.
func (x *exchange) rangeWasNotUnderstood(p part) bool {
	refusal := p.whole.terms.Refusal
	return p.resp.Header["Content-Range"] == nil && (refusal == "" || refusal == httpcache.RefusedNoFreshness) &&
		x.credentials() == 0 && !strings.Contains(x.target, "?")
}

// fetchAround asks again, for what can be stored: the slices around the client's first range, or else the whole.
func (x *exchange) fetchAround(first part, ranges httpcache.Ranges) (fill.Result, *http.Response) {
	e, fallback := x.edge, first.resp
	// A lifetime that is only guessed may be that of a link which works once. Otherwise the first answer goes,
	// lest it keep an origin's only worker from the second.
	if httpcache.StatesLifetime(first.whole.header) {
		fallback.Body.Close()
		fallback = nil
	}
	req := x.sharedRequest()
	if ranges != nil && (first.whole.size < 0 || e.shouldSlice(first.whole, true)) {
		req.Header.Set("Range", e.coveringSlices(ranges, first.whole.size).Range())
	}
	if a, resp, err := x.askForFill(req); err == nil {
		p := part{whole: a, span: httpcache.Span{Length: a.size}}
		if isPartial(resp) {
			p = x.partOf(a, resp)
		}
		if p.whole.status == http.StatusOK && e.storable(p) {
			if result, taken := x.take(p.whole, resp, p.span); taken {
				if fallback != nil {
					fallback.Body.Close()
				}
				return result, nil
			}
		}
		resp.Body.Close()
	}
	x.rememberUncacheable(store.Now())
	x.entry, x.rounds = nil, maxRounds
	return fill.Result{Audience: x.audience()}, fallback
}

// coveringSlices returns the slices that hold the first of some ranges, in an object whose size may be unknown.
func (e *Edge) coveringSlices(ranges httpcache.Ranges, total int64) httpcache.Span {
	first, last := ranges.First()
	if spans := ranges.Resolve(total); len(spans) > 0 {
		first, last = spans[0].Start, spans[0].End()-1
	}
	start := first / e.sliceSize() * e.sliceSize()
	return httpcache.Span{Start: start, Length: e.sliceEnd(max(first, last)+1) - start}
}

// mayHaveGrown reports whether a range that lies beyond the end of x.entry may be within the origin's object.
func (x *exchange) mayHaveGrown() bool {
	first, _ := httpcache.ParseRanges(httpcache.Value(x.fields, "Range")).First()
	// Where clients may not cause revalidations, they cause no more than one of these a second.
	guarded := !x.site.ClientRevalidate && x.edge.uncacheable.Has(^x.id, x.now)
	return x.cache.Hit && first > 0 && !x.demands.OnlyIfCached && !guarded
}

// askBeyondEnd leaves a range beyond the end of x.entry to the origin, and drops that entry if it is outdated.
func askBeyondEnd(x *exchange) step {
	if !x.site.ClientRevalidate {
		x.edge.uncacheable.Remember(^x.id, x.now.Add(time.Second))
	}
	x.sayWorking()
	x.outcome, x.cache = outcomeRevalidated, httpcache.Status{Forward: httpcache.ForwardRequest}
	req := x.originRequest()
	req.Header.Set("Accept-Encoding", codingOf(x.entry).String())
	sent := store.Now()
	resp, err := x.askOrigin(x.r.Context(), req)
	if err != nil {
		x.outcome = outcomeStale
		return x.sendUnsatisfiable()
	}
	unchanged := resp.StatusCode == http.StatusRequestedRangeNotSatisfiable && resp.Header.Get("Content-Range") == unsatisfiedRange(x.entry) ||
		resp.StatusCode == http.StatusOK && resp.ContentLength == x.entry.TotalSize
	if unchanged || httpcache.IsError(resp.StatusCode) {
		resp.Body.Close()
		x.cache.ForwardStatus = resp.StatusCode
		return x.sendUnsatisfiable()
	}
	a := &answer{header: resp.Header, sent: sent, received: store.Now()}
	hasMore := resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent
	if hasMore && x.speaksForOthers() && x.partOf(a, resp).whole.terms.Refusal == "" {
		x.edge.discard(x.entry)
	}
	return x.answerAlone(resp)
}
