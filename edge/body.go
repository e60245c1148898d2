package edge

import (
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
	again, err := b.resume(b.SharedRequest(), int(b.entry.Status), b.entry.OriginalHead(), -1, fill.Prefix{})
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
		if rest, err = b.resume(req, int(b.entry.Status), b.entry.Head, -1, sent); err != nil {
			return err
		}
	}
	defer rest.Close()
	defer b.waiting.closeOnLeave(rest)()
	return fill.Relay(w, rest, -1)
}

// resume asks the origin for a response that the client has the beginning of, and returns the rest of its body.
// The origin must send the same status, validators and first bytes again.
func (t *attempt) resume(req *http.Request, status int, began httpcache.Fields, size int64, sent fill.Prefix) (io.ReadCloser, error) {
	coding := httpcache.ParseCoding(httpcache.Value(began, "Content-Encoding"))
	req.Header.Set("Accept-Encoding", coding.String())
	resp, err := t.edge.askUpstream(origin.ForVersion(t.waiting.Context(), httpcache.StrongValidator(began)), &t.Request, req, t.waiting)
	if err != nil {
		return nil, err
	}
	again := httpcache.Header(resp.Header)
	if resp.StatusCode != status || !httpcache.Confirms(again, began) ||
		sent.Sum == 0 && httpcache.StrongValidator(again) != httpcache.StrongValidator(began) || size >= 0 && resp.ContentLength != size ||
		httpcache.Value(again, "Content-Range") != httpcache.Value(began, "Content-Range") ||
		httpcache.ParseCoding(httpcache.Value(again, "Content-Encoding")) != coding {
		err = errors.New("the origin now sends a different response")
	} else {
		err = sent.Skip(resp.Body)
	}
	if err != nil {
		resp.Body.Close()
		return nil, fmt.Errorf("resuming at byte %d: %w", sent.Length, err)
	}
	return resp.Body, nil
}
