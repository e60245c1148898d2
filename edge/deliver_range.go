package edge

import (
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// spans returns the parts of t.entry's body that a Range asks for, if one applies.
func (t *attempt) spans() (spans []httpcache.Span, partial bool) {
	total := t.entry.TotalSize
	if t.Ranged && total > 0 && httpcache.RangeApplies(t.Fields, int(t.entry.Status), t.entry.Head) {
		if ranges := httpcache.ParseRanges(httpcache.Value(t.Fields, "Range")); ranges != nil {
			return ranges.Resolve(total), true
		}
	}
	return nil, false
}

func (x *exchange) sendRanges(spans []httpcache.Span) step {
	if len(spans) == 0 {
		return x.sendUnsatisfiable()
	}
	body, err := x.openBody(spans...)
	if err != nil {
		return x.undeliverable(httpcache.ForwardPartial, err)
	}
	h := x.entryHeader()
	total := x.entry.TotalSize
	if len(spans) == 1 {
		h.Set("Content-Range", spans[0].ContentRange(total))
		store.SetLength(h, http.StatusPartialContent, spans[0].Length)
		x.sendHeader(http.StatusPartialContent)
		return x.ended(body.WriteRange(x, spans[0]), nil)
	}

	parts, contentType := multipart.NewWriter(x), h["Content-Type"]
	h.Set("Content-Type", "multipart/byteranges; boundary="+parts.Boundary())
	delete(h, "Content-Length")
	delete(h, "Content-Range")
	x.sendHeader(http.StatusPartialContent)
	for _, span := range spans {
		// A part's bytes are written straight to the client, as the part's own writer would.
		_, err := parts.CreatePart(textproto.MIMEHeader{"Content-Type": contentType, "Content-Range": {span.ContentRange(total)}})
		if err == nil {
			err = body.WriteRange(x, span)
		}
		if err != nil {
			return x.abort(err)
		}
	}
	return x.ended(nil, parts.Close)
}

func unsatisfiedRange(entry *store.Entry) string {
	return "bytes */" + strconv.FormatInt(entry.TotalSize, 10)
}

func (x *exchange) sendUnsatisfiable() step {
	if x.mayHaveGrown() {
		return askBeyondEnd
	}
	h := x.w.Header()
	h.Set("Content-Range", unsatisfiedRange(x.entry))
	h.Set("Content-Length", "0")
	x.sendHeader(http.StatusRequestedRangeNotSatisfiable)
	return nil
}

// rangeIsForOrigin reports whether x.entry would be sent whole, where a miss might have had the part that it asks for.
func (x *exchange) rangeIsForOrigin() bool {
	// After a miss, the origin has had this very Range.
	if !x.Ranged || x.Outcome == request.Miss && x.Cache.Stored || x.askedForRange || x.Demands.OnlyIfCached {
		return false
	}
	unsized := x.entry.TotalSize < 0 && x.entry.Status == http.StatusOK
	return (unsized || httpcache.RangeInDoubt(x.Fields, int(x.entry.Status), x.entry.Head, len(x.Site.Origins) > 1)) &&
		!x.marked(x.ignoredRangeKey())
}

func (x *exchange) ignoredRangeKey() uint64 {
	unit, _, named := strings.Cut(httpcache.Value(x.Fields, "Range"), "=")
	if !named {
		unit = ""
	}
	return x.ID ^ xxhash.Sum64String(unit+" "+httpcache.Value(x.Fields, "If-Range"))
}

// askForRange leaves a request to the origin. If that fails, or ignores the Range too, x.entry answers after all.
func askForRange(x *exchange) step {
	x.askedForRange = true
	x.SayWorking()
	req := x.OriginRequest()
	resp, err := x.askOrigin(origin.ForVersion(x.r.Context(), req.Header.Get("If-Range")), req)
	if err != nil {
		return deliver
	}
	notUnderstood := resp.StatusCode == http.StatusRequestedRangeNotSatisfiable && resp.Header["Content-Range"] == nil
	if notUnderstood || !isPartial(resp) {
		if resp.Body.Close(); (notUnderstood || resp.StatusCode == http.StatusOK) && x.SpeaksForOthers() && x.credentials() == 0 {
			x.edge.uncacheable.Put(x.ignoredRangeKey(), x.Now.Add(10*time.Second))
		}
		return deliver
	}
	x.Cache = httpcache.Status{Forward: httpcache.ForwardRequest}
	return x.answerAlone(resp)
}

// mayHaveGrown reports whether a range that lies beyond the end of t.entry may be within the origin's object.
func (t *attempt) mayHaveGrown() bool {
	first, _ := httpcache.ParseRanges(httpcache.Value(t.Fields, "Range")).First()
	// Where clients may not cause revalidations, they cause no more than one of these a second.
	guarded := !t.Site.ClientRevalidate && t.marked(^t.ID)
	return t.Cache.Hit && first > 0 && !t.Demands.OnlyIfCached && !guarded
}

// askBeyondEnd leaves a range beyond the end of x.entry to the origin, and drops that entry if it is outdated.
func askBeyondEnd(x *exchange) step {
	if !x.Site.ClientRevalidate {
		x.edge.uncacheable.Put(^x.ID, x.Now.Add(time.Second))
	}
	x.SayWorking()
	x.Outcome, x.Cache = request.Revalidated, httpcache.Status{Forward: httpcache.ForwardRequest}
	req := x.OriginRequest()
	req.Header.Set("Accept-Encoding", x.entry.Coding().String())
	sent := store.Now()
	resp, err := x.askOrigin(x.r.Context(), req)
	if err != nil {
		x.Outcome = request.Stale
		return x.sendUnsatisfiable()
	}
	unchanged := resp.StatusCode == http.StatusRequestedRangeNotSatisfiable && resp.Header.Get("Content-Range") == unsatisfiedRange(x.entry) ||
		resp.StatusCode == http.StatusOK && resp.ContentLength == x.entry.TotalSize
	if unchanged || httpcache.IsError(resp.StatusCode) {
		resp.Body.Close()
		x.Cache.ForwardStatus = resp.StatusCode
		return x.sendUnsatisfiable()
	}
	a := &request.Answer{Header: resp.Header, Sent: sent, Received: store.Now()}
	hasMore := resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent
	if hasMore && x.SpeaksForOthers() && x.fetch().partOf(a, resp).whole.Terms.Refusal == "" {
		x.edge.store.Discard(x.entry)
	}
	return x.answerAlone(resp)
}
