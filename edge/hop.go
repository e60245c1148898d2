package edge

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
)

var errHolderRefused = errors.New("the holder refused the request")

// askHolder sends the request to the edge that holds its object.
func (x *exchange) askHolder() (*http.Response, error) {
	e := x.edge
	interim := x.openInterim()
	defer interim.close()
	hop := peer.Hop{Scheme: x.Scheme, Client: x.Client, Page: x.Page, Terms: x.Terms}
	resp, err := e.peers.Forward(x.r.Context(), x.holder.Addr, x.Outgoing(x.Target), hop, interim.send)
	if err != nil {
		if x.Context().Err() != nil { // The holder may be asking the origin for it all the same.
			x.Upstream.Holder = request.Part{Name: x.holder.ID, Outcome: request.Abandoned}
		}
		return nil, err
	}
	if hop.Refused(resp.Header) {
		resp.Body.Close()
		x.holderDeclined = resp.Header.Get(peer.RefusedField) == peer.NotAdmitted
		return nil, errHolderRefused
	}
	if len(resp.Header[peer.UncacheableField]) > 0 {
		x.rememberUncacheable(x.Now)
	}
	outcome := x.Upstream.ReadAccount(resp.Header.Get(peer.AccountField), httpcache.Value(httpcache.Header(resp.Header), "Cache-Status"))
	x.Upstream.Holder = request.Part{Name: x.holder.ID, Outcome: outcome}
	delete(resp.Header, request.IDField) // A holder of an earlier release may have stored another client's.
	if !x.ForRegion() {
		peer.DropFields(resp.Header)
	}
	resp.Body = &peerBody{
		Body: resp.Body.(*peer.Body), attempt: &x.attempt, holder: &x.holder, resp: resp, taken: fill.NewTally(httpcache.Header(resp.Header)),
	}
	return resp, nil
}

// holderFailed carries on without the holder.
func (x *exchange) holderFailed(err error) step {
	if !x.holderDied(x.holder, err) && x.Context().Err() != nil {
		return x.abort(err)
	}
	return lookup
}

// holderDied reports whether an error is the holder's fault. If so, later requests avoid that edge.
func (t *attempt) holderDied(holder membership.Peer, err error) bool {
	died := errors.Is(err, peer.ErrBroken) && t.waiting.Context().Err() == nil
	if died {
		t.edge.cluster.Members.Failed(holder)
		t.logFailure("peer failed, going to the origin", err)
	}
	return died
}

// handBack has the entry edge ask the origin, which spares the body its hop.
func (x *exchange) handBack() step {
	x.flight.Publish(fill.Result{})
	x.handedBack = true
	x.edge.metrics.handedBack.Inc()
	x.w.Header().Set(peer.RefusedField, peer.NotAdmitted)
	x.sendHeader(http.StatusMisdirectedRequest)
	return nil
}

// peerBody is a holder's response body that carries on from the origin if the holder dies within it.
type peerBody struct {
	*peer.Body
	attempt *attempt
	holder  *membership.Peer
	resp    *http.Response

	taken fill.Tally
	rest  io.ReadCloser // the origin's, once the holder has died
}

func (b *peerBody) Read(p []byte) (int, error) {
	if b.rest == nil {
		n, err := b.Body.Read(p)
		if b.taken.Add(p[:n]); !b.attempt.holderDied(*b.holder, err) {
			return n, err
		}
		if err := b.turnToOrigin(err); err != nil {
			return 0, err
		}
	}
	return b.rest.Read(p)
}

// WriteRange needs no buffer. It is for a body that nobody has read from.
func (b *peerBody) WriteRange(w fill.Writer, _ httpcache.Span) error {
	broken := b.CopyTo(notingWriter{w, b})
	if !b.attempt.holderDied(*b.holder, broken) {
		return broken
	}
	if err := w.Flush(); err != nil {
		return err
	}
	if err := b.turnToOrigin(broken); err != nil {
		return err
	}
	return fill.Relay(w, b.rest, -1)
}

type notingWriter struct {
	fill.Writer
	body *peerBody
}

func (w notingWriter) Write(p []byte) (int, error) {
	w.body.taken.Add(p)
	return w.Writer.Write(p)
}

func (b *peerBody) turnToOrigin(cause error) (err error) {
	t := b.attempt
	if b.rest, err = t.resume(t.OriginRequest(), resumption{b.resp.StatusCode, httpcache.Header(b.resp.Header), b.resp.ContentLength, b.taken.Prefix()}); err != nil {
		return fmt.Errorf("%w, and then %w", cause, err)
	}
	return nil
}

func (b *peerBody) Close() error {
	if b.rest != nil {
		b.rest.Close()
	}
	return b.Body.Close()
}
