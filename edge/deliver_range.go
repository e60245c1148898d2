package edge

import (
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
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
