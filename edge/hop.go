package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
)

var errHolderRefused = errors.New("the holder refused the request")

// askHolder sends the request to the edge that holds its object.
func (x *exchange) askHolder() (*http.Response, error) {
	e := x.edge
	interim := x.openInterim()
	defer interim.close()
	hop := peer.Hop{Scheme: x.Scheme, Client: x.Client, Page: x.Page}
	resp, err := e.peers.Forward(x.r.Context(), x.holder.Addr, x.Outgoing(x.Target), hop, interim.send)
	if err != nil {
		return nil, err
	}
	// Without Cache-Status, it was the holder's server that would not take the request.
	if len(resp.Header[peer.RefusedField]) > 0 || len(resp.Header["Cache-Status"]) == 0 {
		resp.Body.Close()
		return nil, errHolderRefused
	}
	if len(resp.Header[peer.UncacheableField]) > 0 {
		x.rememberUncacheable(x.Now)
	}
	peer.DropFields(resp.Header)
	resp.Body = &resumable{Body: resp.Body.(*peer.Body), x: x, resp: resp}
	return resp, nil
}

// holderFailed carries on without the holder, and has later requests avoid it if it seems dead.
func (x *exchange) holderFailed(err error) step {
	if x.r.Context().Err() != nil {
		return x.abort(err)
	}
	if errors.Is(err, peer.ErrBroken) {
		x.suspectHolder(err)
	}
	return lookup
}

func (x *exchange) suspectHolder(err error) {
	x.edge.cluster.Failed(x.holder)
	x.logFailure("peer failed, going to the origin", err)
}

// resumable is a holder's response body that carries on from the origin if the holder dies within it.
type resumable struct {
	*peer.Body
	x    *exchange
	resp *http.Response
}

func (r *resumable) copyTo(w fill.Writer) error {
	x, fields, sent := r.x, httpcache.Header(r.resp.Header), &prefixWriter{Writer: w}
	if httpcache.StrongValidator(fields) == "" {
		sent.digest = xxhash.New()
	}
	err := r.CopyTo(sent)
	if !errors.Is(err, peer.ErrBroken) || x.r.Context().Err() != nil {
		return err
	}
	x.suspectHolder(err)
	if err := w.Flush(); err != nil {
		return err
	}
	rest, err := x.resume(x.OriginRequest(), r.resp.StatusCode, fields, r.resp.ContentLength, sent.prefix())
	if err != nil {
		return err
	}
	defer rest.Close()
	defer context.AfterFunc(x.r.Context(), func() { rest.Close() })()
	return copyFlushing(w, rest, -1)
}

// prefixWriter notes what the client has been sent.
type prefixWriter struct {
	fill.Writer
	length int64
	digest *xxhash.Digest // nil if a validator will do
}

func (w *prefixWriter) Write(p []byte) (int, error) {
	if w.length += int64(len(p)); w.digest != nil {
		_, _ = w.digest.Write(p)
	}
	return w.Writer.Write(p)
}

func (w *prefixWriter) prefix() fill.Prefix {
	if w.digest == nil {
		return fill.Prefix{Length: w.length}
	}
	return fill.Prefix{Length: w.length, Sum: w.digest.Sum64()}
}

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
