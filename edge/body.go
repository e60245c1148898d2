package edge

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// copyStored writes a span of x.entry's body. If that is on a disk which fails or stalls, the rest comes from the origin.
func (x *exchange) copyStored(w fill.Writer, span httpcache.Span) error {
	err := x.edge.store.WriteBody(w, x.entry, span.Start, span.Length)
	failed, ofDisk := errors.AsType[*store.ReadError](err)
	if !ofDisk || x.Demands.OnlyIfCached {
		return err
	}
	req := x.SharedRequest()
	httpcache.DropConditions(req.Header)
	body, err := x.resume(req, int(x.entry.Status), x.entry.OriginalHead(), -1, fill.Prefix{})
	if err == nil {
		defer body.Close()
		err = x.entry.ResumeBody(w, body, span.Start+failed.Sent, span.Length-failed.Sent)
	}
	if err != nil {
		return fmt.Errorf("%w, and then %w", failed, err)
	}
	return nil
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
