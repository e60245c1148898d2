package edge

import (
	"errors"
	"fmt"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/sliced"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

func (x *exchange) sendWhole() step {
	h, slot := x.entryHeader()
	if x.compressAs != httpcache.Identity {
		if stream := x.edge.codec.Stream(x, x.compressAs); stream != nil {
			defer stream.Release()
			store.SetCoding(h, x.compressAs, -1)
			x.sendHeader(int(x.entry.Status), slot)
			return x.ended(x.copyBody(stream, httpcache.Span{Length: x.entry.TotalSize}), stream.Finish)
		}
	}
	x.sendHeader(int(x.entry.Status), slot)
	if x.Method == http.MethodHead {
		return nil
	}
	return x.ended(x.copyBody(x, httpcache.Span{Length: x.entry.TotalSize}), nil)
}

// ended is the last step of a response with a body. If all went well, finish may add the last bytes.
func (x *exchange) ended(err error, finish func() error) step {
	if err == nil && finish != nil {
		err = finish()
	}
	if err != nil {
		return x.abort(err)
	}
	return nil
}

// copyBody writes a span of x.entry's body, from wherever that is. A negative length is all of an unknown size.
func (x *exchange) copyBody(w fill.Writer, span httpcache.Span) error {
	switch {
	case span.Length == 0:
		return nil
	case x.entry.Has(store.Sliced):
		first := x.firstSlice
		x.firstSlice = nil
		return x.slices().Copy(w, span, first)
	case !x.streaming:
		return x.copyStored(w, span)
	}
	err := x.flight.Copy(x.r.Context(), w, span.Start, span.Length)
	if errors.Is(err, fill.ErrOutgrown) {
		return x.copyOutgrown(w)
	}
	return err
}

func (x *exchange) sendNotModified() step {
	h, slot := x.entryHeader()
	if x.compressAs != httpcache.Identity {
		store.SetCoding(h, x.compressAs, -1)
	}
	httpcache.TrimForNotModified(h)
	x.sendHeader(http.StatusNotModified, slot)
	return nil
}

// spans returns the parts of t.entry's body to send, and whether they are what a Range asked for.
func (t *attempt) spans() (spans []httpcache.Span, partial bool) {
	total := t.entry.TotalSize
	if t.Ranged && total > 0 && httpcache.RangeApplies(t.Fields, int(t.entry.Status), t.entry.Head) {
		if ranges := httpcache.ParseRanges(httpcache.Value(t.Fields, "Range")); ranges != nil {
			return ranges.Resolve(total), true
		}
	}
	return []httpcache.Span{{Length: total}}, false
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
	x.sendHeader(http.StatusRequestedRangeNotSatisfiable, nil)
	return nil
}

func (x *exchange) sendRanges(spans []httpcache.Span) step {
	h, slot := x.entryHeader()
	total := x.entry.TotalSize
	if len(spans) == 1 {
		h.Set("Content-Range", spans[0].ContentRange(total))
		store.SetLength(h, http.StatusPartialContent, spans[0].Length)
		x.sendHeader(http.StatusPartialContent, slot)
		return x.ended(x.copyBody(x, spans[0]), nil)
	}

	parts, contentType := multipart.NewWriter(x), h["Content-Type"]
	h.Set("Content-Type", "multipart/byteranges; boundary="+parts.Boundary())
	delete(h, "Content-Length")
	delete(h, "Content-Range")
	x.sendHeader(http.StatusPartialContent, slot)
	for _, span := range spans {
		// A part's bytes are written straight to the client, as the part's own writer would.
		_, err := parts.CreatePart(textproto.MIMEHeader{"Content-Type": contentType, "Content-Range": {span.ContentRange(total)}})
		if err == nil {
			err = x.copyBody(x, span)
		}
		if err != nil {
			return x.abort(err)
		}
	}
	return x.ended(nil, parts.Close)
}

// matchCoding replaces x.entry with the coding that the client wants.
func (x *exchange) matchCoding() error {
	if x.streaming {
		if whole := x.flight.Whole(); whole != nil {
			x.entry, x.streaming = whole, false
		}
	}
	held, wanted := x.entry.Coding(), x.WantedCoding(x.entry)
	acceptable := x.Accepted[held] > 0
	if wanted == held {
		return nil
	}
	if x.streaming {
		if held == httpcache.Identity {
			x.compressAs = wanted
		}
		if acceptable {
			return nil
		}
		whole, err := x.flight.WaitWhole(x.r.Context())
		if err != nil {
			return err
		}
		x.entry, x.streaming = whole, false
	}
	recoded, err := x.edge.recoder.Recode(x.entry, wanted, x.Page)
	if err == nil {
		x.entry = recoded
	} else if !acceptable {
		return fmt.Errorf("%w: %w", store.ErrUnusable, err)
	}
	return nil
}

func (x *exchange) slices() sliced.Reader {
	return sliced.Reader{Slicer: x.edge.slicer, Object: x.entry, Request: &x.Request, Client: x.waiting, Origin: sliceOrigin{&x.attempt}}
}

// openFirstSlice makes sure of a sliced object's first bytes while it is not too late to change the answer.
func (x *exchange) openFirstSlice(spans []httpcache.Span) (err error) {
	if !x.entry.Has(store.Sliced) || x.Method == http.MethodHead {
		return nil
	}
	if x.firstSlice, err = x.slices().Open(spans); err == nil && x.Cache.Hit && !x.slices().Stored(x.firstSlice, spans) {
		x.Outcome, x.Cache = request.Miss, httpcache.Status{Forward: httpcache.ForwardPartial, Stored: true}
	}
	return err
}

// copyOutgrown carries on with a body that proved too large for its flight.
func (x *exchange) copyOutgrown(w fill.Writer) error {
	if err := w.Flush(); err != nil {
		return err
	}
	rest, sent := x.flight.Outgrow()
	x.leaveFlight()
	x.rememberUncacheable(store.Now())
	if rest != nil {
		defer rest.Close()
		defer x.closeOnLeave(rest)()
		return fill.Relay(w, rest, -1)
	}
	req := x.OriginRequest()
	httpcache.DropConditions(req.Header)
	again, err := x.resume(req, int(x.entry.Status), x.entry.Head, -1, sent)
	if err != nil {
		return err
	}
	defer again.Close()
	return fill.Relay(w, again, -1)
}
