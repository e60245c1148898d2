package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/sliced"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// openBody returns x.entry's body. It makes sure of the spans' first bytes while it is not too late to change the answer.
func (x *exchange) openBody(spans ...httpcache.Span) (fill.Body, error) {
	switch {
	case x.streaming:
		return arrivingBody{&x.attempt}, nil
	case !x.entry.Has(store.Sliced) || x.Method == http.MethodHead:
		return storedBody{&x.attempt}, nil
	}
	stored, err := x.slices.Open(sliced.Reader{
		Slicer: x.edge.slicer, Object: x.entry, Request: &x.Request, Client: x.waiting, Origin: sliceOrigin{&x.attempt},
	}, spans)
	if err == nil && x.Cache.Hit && !stored {
		x.Outcome, x.Cache = request.Miss, httpcache.Status{Forward: httpcache.ForwardPartial, Stored: true}
	}
	return &x.slices, err
}

// storedBody is an entry's body in memory or on disk. If the disk fails or stalls, the rest comes from the origin.
type storedBody struct{ *attempt }

func (b storedBody) WriteRange(w fill.Writer, span httpcache.Span) error {
	if span.Length == 0 {
		return nil
	}
	err := b.edge.store.WriteBody(w, b.entry, span.Start, span.Length)
	failed, ofDisk := errors.AsType[*store.ReadError](err)
	if !ofDisk || b.Demands.OnlyIfCached {
		return err
	}
	again, err := b.resume(b.SharedRequest(), resumption{int(b.entry.Status), b.entry.OriginalHead(), -1, fill.Prefix{}})
	if err == nil {
		defer again.Close()
		err = b.entry.ResumeBody(w, again, span.Start+failed.Sent, span.Length-failed.Sent)
	}
	if err != nil {
		return fmt.Errorf("%w, and then %w", failed, err)
	}
	return nil
}

// arrivingBody is read from an attempt's flight, and from the origin once it proves too large for that.
type arrivingBody struct{ *attempt }

func (b arrivingBody) WriteRange(w fill.Writer, span httpcache.Span) error {
	err := b.flight.Copy(b.waiting.Context(), w, span.Start, span.Length)
	if !errors.Is(err, fill.ErrOutgrown) {
		return err
	}
	if err := w.Flush(); err != nil {
		return err
	}
	rest, sent := b.flight.Outgrow()
	b.leaveFlight()
	b.rememberUncacheable(store.Now())
	if rest == nil {
		req := b.OriginRequest()
		httpcache.DropConditions(req.Header)
		if rest, err = b.resume(req, resumption{int(b.entry.Status), b.entry.Head, -1, sent}); err != nil {
			return err
		}
	}
	defer rest.Close()
	defer b.waiting.closeOnLeave(rest)()
	return fill.Relay(w, rest, -1)
}

// A resumption is a response that the client has the beginning of. Its size is negative if unknown.
type resumption struct {
	status int
	began  httpcache.Fields
	size   int64
	sent   fill.Prefix
}

// resume returns the rest of a response's body.
func (t *attempt) resume(req *http.Request, r resumption) (io.ReadCloser, error) {
	if t.ForRegion() { // It may store the whole, and so must judge the response that the rest comes from.
		return nil, errRegionResumes
	}
	return r.ask(t.waiting.Context(), req, func(ctx context.Context, req *http.Request) (*http.Response, error) {
		return t.edge.askUpstream(ctx, &t.Request, req, t.waiting)
	})
}

// ask sends a request again. The answer must have the same status, validators and first bytes.
func (r resumption) ask(ctx context.Context, req *http.Request, send func(context.Context, *http.Request) (*http.Response, error)) (io.ReadCloser, error) {
	coding, validator := httpcache.ParseCoding(httpcache.Value(r.began, "Content-Encoding")), httpcache.StrongValidator(r.began)
	req.Header.Set("Accept-Encoding", coding.String())
	resp, err := send(origin.ForVersion(ctx, validator), req)
	if err != nil {
		return nil, err
	}
	again := httpcache.Header(resp.Header)
	if resp.StatusCode != r.status || !httpcache.Confirms(again, r.began) ||
		r.sent.Sum == 0 && httpcache.StrongValidator(again) != validator || r.size >= 0 && resp.ContentLength != r.size ||
		httpcache.Value(again, "Content-Range") != httpcache.Value(r.began, "Content-Range") ||
		httpcache.ParseCoding(httpcache.Value(again, "Content-Encoding")) != coding {
		err = errors.New("the origin now sends a different response")
	} else {
		err = r.sent.Skip(resp.Body)
	}
	if err != nil {
		resp.Body.Close()
		return nil, fmt.Errorf("resuming at byte %d: %w", r.sent.Length, err)
	}
	return resp.Body, nil
}
