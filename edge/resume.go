package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// resume asks the origin for a response that the client has the beginning of, and returns the rest of its body.
// The origin must send the same status, validators and first bytes again.
func (x *exchange) resume(req *http.Request, status int, began httpcache.Fields, size int64, sent fill.Prefix) (io.ReadCloser, error) {
	coding := httpcache.ParseCoding(httpcache.Value(began, "Content-Encoding"))
	req.Header.Set("Accept-Encoding", coding.String())
	resp, err := x.askOrigin(x.r.Context(), req)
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

// copyOutgrown carries on with a body that proved too large for its flight.
func (x *exchange) copyOutgrown(w fill.Writer) (err error) {
	rest, sent := x.flight.Outgrow()
	x.leaveFlight()
	x.rememberUncacheable(store.Now())
	if rest == nil {
		req := x.originRequest()
		httpcache.DropConditions(req.Header)
		if rest, err = x.resume(req, int(x.entry.Status), headOf(x.entry), -1, sent); err != nil {
			return err
		}
	}
	defer rest.Close()
	defer context.AfterFunc(x.r.Context(), func() { rest.Close() })()
	return copyFlushing(w, rest, -1)
}
