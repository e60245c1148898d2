// Package sliced keeps large objects. One is stored as an entry with its header alone, which is looked up,
// revalidated and purged like any other, and as slices numbered from 1, which are fetched when somebody wants them.
// A slice's variant names the object's strong validator, so slices of different versions never meet.
package sliced

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// wholeSlices is the size, in slices, up to which an object is rather kept whole, where it can be compressed.
const wholeSlices = 8

// ErrChanged has a request start over.
var ErrChanged = errors.New("the object changed at the origin while its slices were being fetched")

// Origin sends a request for q, whose client may have left.
type Origin interface {
	AskForSlices(q *request.Request, req *http.Request) (*http.Response, error)
}

// Slicer cuts objects, and holds the origin's responses between one slice and the next.
type Slicer struct {
	store          *store.Store
	fills          *fill.Table
	parked         *fill.Parked
	origin         Origin
	size, maxWhole int64
}

// New returns a slicer for an edge that keeps bodies of up to maxWhole bytes in one piece.
func New(s *store.Store, fills *fill.Table, parked *fill.Parked, origin Origin, size, maxWhole int64) *Slicer {
	return &Slicer{store: s, fills: fills, parked: parked, origin: origin, size: min(size, maxWhole), maxWhole: maxWhole}
}

// ShouldSlice reports whether an answer's body is to be stored in slices.
func (s *Slicer) ShouldSlice(a *request.Answer, partial bool) bool {
	fields := httpcache.Header(a.Header)
	if a.Status != http.StatusOK || a.Size/s.size >= math.MaxUint32 || httpcache.StrongValidator(fields) == "" {
		return false
	}
	if partial {
		return a.Size > s.size
	}
	return a.Size > min(wholeSlices*s.size, s.maxWhole) && httpcache.HasMember(httpcache.Value(fields, "Accept-Ranges"), "bytes")
}

// Storable reports whether a span of an object begins where something that can be stored does.
func (s *Slicer) Storable(whole *request.Answer, span httpcache.Span) bool {
	return span.Length == whole.Size || span.Length > 0 && span.Start%s.size == 0 && s.ShouldSlice(whole, true)
}

// Covering returns the slices that hold the first of some ranges, in an object whose size may be unknown.
func (s *Slicer) Covering(ranges httpcache.Ranges, total int64) httpcache.Span {
	first, last := ranges.First()
	if spans := ranges.Resolve(total); len(spans) > 0 {
		first, last = spans[0].Start, spans[0].End()-1
	}
	start := first / s.size * s.size
	return httpcache.Span{Start: start, Length: s.sliceEnd(max(first, last)+1) - start}
}

// Park leaves a response's body, which is the given span of an object, for whoever wants its first slice.
func (s *Slicer) Park(q *request.Request, object *store.Entry, body io.ReadCloser, span httpcache.Span) {
	s.parked.Park(s.sliceKey(object, span.Start), s.newRun(*q, object, body, span, q.Now))
}

// sliceKey returns the key of the slice of an object that holds the byte at offset.
func (s *Slicer) sliceKey(object *store.Entry, offset int64) store.Key {
	version := httpcache.Digest(fmt.Appendf(nil, "%s\n%s\n%d\n%d",
		object.Variant, httpcache.StrongValidator(object.Head), object.TotalSize, s.size))
	return store.Key{Name: object.Name, Variant: string(version[:]), Slice: uint32(offset/s.size) + 1}
}

func (s *Slicer) sliceStart(key store.Key) int64 { return int64(key.Slice-1) * s.size }

// sliceEnd rounds the end of a span up to that of its slice.
func (s *Slicer) sliceEnd(end int64) int64 { return (end + s.size - 1) / s.size * s.size }

// parkAfter leaves a run that has been read to the end of a slice for whoever wants the next, if it has one.
func (s *Slicer) parkAfter(key store.Key, run fill.Run) bool {
	if key.Slice++; s.sliceStart(key) >= run.End {
		return false
	}
	s.parked.Park(key, run)
	return true
}

const (
	// A run gives up after maxShort responses in a row that each brought less than shortBytes, or than a
	// quarter of a slice.
	maxShort   = 3
	shortBytes = 4 << 10
)

// runBody reads consecutive slices of one version of an object from the origin. If a response ends before they do,
// because the origin shortened it or dropped it, it asks for the rest.
type runBody struct {
	slicer *Slicer
	// asker is the request that began the run, which may be over by now.
	asker   request.Request
	object  *store.Entry
	at, end int64

	body  io.ReadCloser // nil between responses
	span  httpcache.Span
	short int
}

// newRun returns the run that begins with a response's body, which is the given span of the object.
func (s *Slicer) newRun(q request.Request, object *store.Entry, body io.ReadCloser, span httpcache.Span, began store.Time) fill.Run {
	end := min(s.sliceEnd(span.End()), object.TotalSize)
	return fill.Run{Body: &runBody{slicer: s, asker: q, object: object, at: span.Start, end: end, body: body, span: span}, End: end, Began: began}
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
	if r.short++; r.at-r.span.Start >= min(shortBytes, r.slicer.size/4) {
		r.short = 0
	}
	if r.short >= maxShort {
		return errors.New("the origin keeps breaking off")
	}
	r.body, r.span, err = r.slicer.askForSpan(r.slicer.origin, &r.asker, r.object, httpcache.Span{Start: r.at, Length: r.end - r.at})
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
func (s *Slicer) askForSpan(origin Origin, q *request.Request, object *store.Entry, wanted httpcache.Span) (io.ReadCloser, httpcache.Span, error) {
	req := q.OriginRequest()
	httpcache.DropConditions(req.Header)
	req.Header.Set("Range", wanted.Range())
	req.Header.Set("If-Range", httpcache.StrongValidator(object.Head))
	req.Header.Set("Accept-Encoding", object.Coding().String())
	resp, err := origin.AskForSlices(q, req)
	if err != nil {
		return nil, wanted, err
	}
	got, err := spanIn(resp, object)
	if err == nil && (got.Start > wanted.Start || got.End() <= wanted.Start) {
		err = fmt.Errorf("%w: the origin sent %s for %s", store.ErrUnusable, got.Range(), wanted.Range())
	}
	if err == nil {
		_, err = io.CopyN(io.Discard, resp.Body, wanted.Start-got.Start)
	}
	if err != nil {
		resp.Body.Close()
		if errors.Is(err, ErrChanged) {
			s.store.Discard(object)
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
		got, total, valid = SpanOf(resp)
	case http.StatusRequestedRangeNotSatisfiable, http.StatusNotFound, http.StatusGone:
		return got, ErrChanged
	}
	if !valid {
		return got, fmt.Errorf("%w: the origin answered %d with Content-Range %.60q", store.ErrUnusable, resp.StatusCode, resp.Header.Get("Content-Range"))
	}
	same := httpcache.StrongValidator(fields) == httpcache.StrongValidator(object.Head)
	if resp.StatusCode == http.StatusPartialContent && !httpcache.HasValidator(fields) {
		same = true // The 206 says that If-Range held, and need not repeat it (RFC 9110 §15.3.7).
	}
	coding, coded := fields.Field("Content-Encoding")
	if !same || total != object.TotalSize || coded && httpcache.ParseCoding(coding) != object.Coding() {
		return got, ErrChanged
	}
	return got, nil
}

// SpanOf returns the bytes that a 206 holds, unless its fields disagree on that.
func SpanOf(resp *http.Response) (span httpcache.Span, total int64, valid bool) {
	span, total, valid = httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	return span, total, valid && resp.StatusCode == http.StatusPartialContent && (resp.ContentLength < 0 || resp.ContentLength == span.Length)
}
