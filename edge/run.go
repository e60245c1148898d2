package edge

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

const (
	// A run gives up after maxMeagre responses in a row that each brought less than meagreBytes, or than a
	// quarter of a slice.
	maxMeagre   = 3
	meagreBytes = 4 << 10
)

// runBody reads consecutive slices of one version of an object from the origin. If a response ends before they do,
// because the origin shortened it or dropped it, it asks for the rest.
type runBody struct {
	// asker stands for the request that began the run, which may be over by now.
	asker   *exchange
	object  *store.Entry
	at, end int64

	body   io.ReadCloser // nil between responses
	span   httpcache.Span
	meagre int
}

// newRun returns the run that begins with a response's body, which is the given span of the object.
func (x *exchange) newRun(object *store.Entry, body io.ReadCloser, span httpcache.Span, began store.Time) fill.Run {
	end := min(x.edge.sliceEnd(span.End()), object.TotalSize)
	asker := &exchange{edge: x.edge, r: x.r, request: x.request}
	return fill.Run{Body: &runBody{asker: asker, object: object, at: span.Start, end: end, body: body, span: span}, End: end, Began: began}
}

func (r *runBody) Read(p []byte) (n int, err error) {
	for n == 0 && len(p) > 0 {
		if r.at == r.end {
			return 0, io.EOF
		}
		if r.body == nil {
			if err := r.resume(); err != nil {
				return 0, fmt.Errorf("resuming at byte %d: %w", r.at, err)
			}
		}
		n, err = r.body.Read(p[:min(int64(len(p)), r.span.End()-r.at, r.end-r.at)])
		if r.at += int64(n); err != nil || r.at == r.span.End() {
			r.Close()
		}
	}
	return n, nil
}

func (r *runBody) resume() (err error) {
	if r.meagre++; r.at-r.span.Start >= min(meagreBytes, r.asker.edge.sliceSize()/4) {
		r.meagre = 0
	}
	if r.meagre >= maxMeagre {
		return errors.New("the origin keeps breaking off")
	}
	r.body, r.span, err = r.asker.askForSpan(r.object, httpcache.Span{Start: r.at, Length: r.end - r.at})
	return err
}

func (r *runBody) Close() error {
	if r.body != nil {
		r.body.Close()
		r.body = nil
	}
	return nil
}

// askForSpan returns a body with the beginning of a span of this very object, and the span that it has.
func (x *exchange) askForSpan(object *store.Entry, wanted httpcache.Span) (io.ReadCloser, httpcache.Span, error) {
	req := x.originRequest()
	httpcache.DropConditions(req.Header)
	req.Header.Set("Range", wanted.Range())
	req.Header.Set("If-Range", httpcache.StrongValidator(headOf(object)))
	req.Header.Set("Accept-Encoding", codingOf(object).String())
	resp, err := x.askOrigin(x.edge.life, req)
	if err != nil {
		return nil, wanted, err
	}
	got, err := spanIn(resp, object)
	if err == nil && (got.Start > wanted.Start || got.End() <= wanted.Start) {
		err = fmt.Errorf("%w: the origin sent %s for %s", errUnusable, got.Range(), wanted.Range())
	}
	if err == nil {
		_, err = io.CopyN(io.Discard, resp.Body, wanted.Start-got.Start)
	}
	if err != nil {
		resp.Body.Close()
		if errors.Is(err, errChanged) {
			x.edge.discard(object)
		}
		return nil, wanted, err
	}
	return resp.Body, httpcache.Span{Start: wanted.Start, Length: got.End() - wanted.Start}, nil
}

// spanIn returns the span of an object that a response holds, unless it is of another version.
func spanIn(resp *http.Response, object *store.Entry) (httpcache.Span, error) {
	fields := httpcache.Header(resp.Header)
	got, total, valid := httpcache.Span{Length: resp.ContentLength}, resp.ContentLength, resp.StatusCode == http.StatusOK
	switch resp.StatusCode {
	case http.StatusPartialContent:
		got, total, valid = spanOf(resp)
	case http.StatusRequestedRangeNotSatisfiable, http.StatusNotFound, http.StatusGone:
		return got, errChanged
	}
	if !valid {
		return got, fmt.Errorf("%w: the origin answered %d with Content-Range %.60q", errUnusable, resp.StatusCode, resp.Header.Get("Content-Range"))
	}
	same := httpcache.StrongValidator(fields) == httpcache.StrongValidator(headOf(object))
	if resp.StatusCode == http.StatusPartialContent && !httpcache.HasValidator(fields) {
		same = true // The 206 says that If-Range held, and need not repeat it (RFC 9110 §15.3.7).
	}
	coding, coded := fields.Field("Content-Encoding")
	if !same || total != object.TotalSize || coded && httpcache.ParseCoding(coding) != codingOf(object) {
		return got, errChanged
	}
	return got, nil
}
