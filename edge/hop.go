package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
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
		x.handedBack = resp.Header.Get(peer.RefusedField) == peer.NotAdmitted
		return nil, errHolderRefused
	}
	if len(resp.Header[peer.UncacheableField]) > 0 {
		x.rememberUncacheable(x.Now)
	}
	peer.DropFields(resp.Header)
	resp.Body = x.resumableBody(resp)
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

	taken  int64
	digest *xxhash.Digest // of what was taken; nil if a validator will do
	rest   io.Reader      // the origin's, once the holder has died
}

func (x *exchange) resumableBody(resp *http.Response) *resumable {
	r := &resumable{Body: resp.Body.(*peer.Body), x: x, resp: resp}
	if httpcache.StrongValidator(httpcache.Header(resp.Header)) == "" {
		r.digest = xxhash.New()
	}
	return r
}

func (r *resumable) note(taken []byte) {
	if r.taken += int64(len(taken)); r.digest != nil {
		_, _ = r.digest.Write(taken)
	}
}

func (r *resumable) Read(p []byte) (int, error) {
	if r.rest == nil {
		n, err := r.Body.Read(p)
		if r.note(p[:n]); !r.holderDied(err) {
			return n, err
		}
		if err := r.turnToOrigin(err); err != nil {
			return 0, err
		}
	}
	return r.rest.Read(p)
}

// CopyTo is for a body that nobody has read from.
func (r *resumable) CopyTo(w fill.Writer) error {
	broken := r.Body.CopyTo(notingWriter{w, r})
	if !r.holderDied(broken) {
		return broken
	}
	if err := w.Flush(); err != nil {
		return err
	}
	if err := r.turnToOrigin(broken); err != nil {
		return err
	}
	return fill.Relay(w, r.rest, -1)
}

type notingWriter struct {
	fill.Writer
	body *resumable
}

func (w notingWriter) Write(p []byte) (int, error) {
	w.body.note(p)
	return w.Writer.Write(p)
}

func (r *resumable) holderDied(err error) bool {
	return errors.Is(err, peer.ErrBroken) && r.x.r.Context().Err() == nil
}

func (r *resumable) turnToOrigin(cause error) (err error) {
	x, taken := r.x, fill.Prefix{Length: r.taken}
	if x.suspectHolder(cause); r.digest != nil {
		taken.Sum = r.digest.Sum64()
	}
	if r.rest, err = x.resume(x.OriginRequest(), r.resp.StatusCode, httpcache.Header(r.resp.Header), r.resp.ContentLength, taken); err != nil {
		return fmt.Errorf("%w, and then %w", cause, err)
	}
	return nil
}

// untilAnswered closes a body when the request ends, however that happens.
func (x *exchange) untilAnswered(body io.ReadCloser) io.Reader {
	context.AfterFunc(x.r.Context(), func() { body.Close() })
	return body
}

// resume asks the origin for a response that the client has the beginning of, and returns the rest of its body.
// The origin must send the same status, validators and first bytes again.
func (x *exchange) resume(req *http.Request, status int, began httpcache.Fields, size int64, sent fill.Prefix) (io.Reader, error) {
	coding := httpcache.ParseCoding(httpcache.Value(began, "Content-Encoding"))
	req.Header.Set("Accept-Encoding", coding.String())
	resp, err := x.askOrigin(origin.ForVersion(x.r.Context(), httpcache.StrongValidator(began)), req)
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
	return x.untilAnswered(resp.Body), nil
}
