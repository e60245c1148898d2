package edge

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/sliced"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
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
	whole *request.Answer
	span  httpcache.Span
}

func (f fetch) partOf(a *request.Answer, resp *http.Response) part {
	p := part{resp: resp, whole: a.Implies(http.StatusOK, a.Header.Clone(), -1)}
	delete(p.whole.Header, "Content-Range")
	if span, total, valid := sliced.SpanOf(resp); valid {
		p.span, p.whole.Size = span, total
	}
	f.Judge(p.whole)
	return p
}

// takePartial takes the origin's partial answer to the client's own Range. It ends as run does.
func (f fetch) takePartial(a *request.Answer, resp *http.Response) (fill.Result, *http.Response) {
	e, p := f.edge, f.partOf(a, resp)
	ranges := httpcache.ParseRanges(httpcache.Value(f.Fields, "Range"))
	switch refusal := p.whole.Terms.Refusal; {
	case a.Status == http.StatusRequestedRangeNotSatisfiable && f.rangeWasNotUnderstood(p):
	case a.Status == http.StatusRequestedRangeNotSatisfiable:
		if strings.HasPrefix(resp.Header.Get("Content-Range"), "bytes ") { // As from the store, it has no body.
			resp.Body.Close()
			delete(resp.Header, "Content-Encoding")
			store.SetLength(resp.Header, a.Status, 0)
			resp.Body, resp.ContentLength, resp.Trailer = http.NoBody, 0, nil
		}
		return f.decline(a, httpcache.RefusedStatus), resp
	case a.Status == http.StatusOK, ranges == nil:
		return f.decline(a, httpcache.RefusedStatus), resp
	case refusal != "":
		return f.decline(p.whole, refusal), resp
	case e.slicer.Storable(p.whole, p.span):
		result, taken := f.take(p.whole, resp, p.span)
		if taken {
			resp = nil
		}
		return result, resp
	case p.whole.Size > store.MaxWhole(int64(e.cfg.Memory)) && !e.slicer.ShouldSlice(p.whole, true):
		return f.decline(p.whole, refusedTooLarge), resp
	}
	return f.fetchAround(p, ranges)
}

// rangeWasNotUnderstood reports whether a 416 is about the Range's form, and nothing hints at a private object.
func (f fetch) rangeWasNotUnderstood(p part) bool {
	refusal := p.whole.Terms.Refusal
	return p.resp.Header["Content-Range"] == nil && (refusal == "" || refusal == httpcache.RefusedNoFreshness) &&
		f.credentials() == 0 && !strings.Contains(f.Target, "?")
}

// fetchAround asks again, for what can be stored: the slices around the client's first range, or else the whole.
func (f fetch) fetchAround(first part, ranges httpcache.Ranges) (fill.Result, *http.Response) {
	e, fallback := f.edge, first.resp
	// A lifetime that is only guessed may be that of a link which works once. Otherwise the first answer goes,
	// lest it keep an origin's only worker from the second.
	if httpcache.StatesLifetime(first.whole.Header) {
		fallback.Body.Close()
		fallback = nil
	}
	req := f.SharedRequest()
	if ranges != nil && (first.whole.Size < 0 || e.slicer.ShouldSlice(first.whole, true)) {
		req.Header.Set("Range", e.slicer.Covering(ranges, first.whole.Size).Range())
	}
	if a, resp, err := f.ask(req); err == nil {
		p := part{whole: a, span: httpcache.Span{Length: a.Size}}
		if isPartial(resp) {
			p = f.partOf(a, resp)
		}
		if p.whole.Status == http.StatusOK && e.slicer.Storable(p.whole, p.span) {
			if result, taken := f.take(p.whole, resp, p.span); taken {
				if fallback != nil {
					fallback.Body.Close()
				}
				return result, nil
			}
		}
		resp.Body.Close()
	}
	f.rememberUncacheable(store.Now())
	f.entry, f.rounds = nil, maxRounds
	return fill.Result{Audience: f.Audience()}, fallback
}
