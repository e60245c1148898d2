package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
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
	if resp.StatusCode != status || !httpcache.Confirms(again, began) || size >= 0 && resp.ContentLength != size ||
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

// resumable is a holder's response body that carries on from the origin if the holder dies within it.
type resumable struct {
	x      *exchange
	resp   *http.Response
	body   io.Reader
	holder io.Closer
	// origin is set once the origin has taken over.
	origin atomic.Pointer[io.ReadCloser]
	read   int64
	digest xxhash.Digest
}

func (x *exchange) resumable(resp *http.Response) io.ReadCloser {
	r := &resumable{x: x, resp: resp, body: resp.Body, holder: resp.Body}
	r.digest.Reset()
	return r
}

func (r *resumable) Read(p []byte) (int, error) {
	n, err := r.body.Read(p)
	r.read += int64(n)
	_, _ = r.digest.Write(p[:n])
	x := r.x
	if err == nil || r.origin.Load() != nil || !peer.LinkBroke(err) || x.r.Context().Err() != nil {
		return n, err
	}
	x.suspectHolder(err)
	rest, err := x.resume(x.originRequest(), r.resp.StatusCode, httpcache.Header(r.resp.Header), r.resp.ContentLength,
		fill.Prefix{Length: r.read, Sum: r.digest.Sum64()})
	if err == nil {
		r.body = rest
		r.origin.Store(&rest)
	}
	return n, err
}

func (r *resumable) Close() error {
	if origin := r.origin.Load(); origin != nil {
		(*origin).Close()
	}
	return r.holder.Close()
}
