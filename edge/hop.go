package edge

import (
	"errors"
	"net/http"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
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
		x.holderDeclined = resp.Header.Get(peer.RefusedField) == peer.NotAdmitted
		return nil, errHolderRefused
	}
	if len(resp.Header[peer.UncacheableField]) > 0 {
		x.rememberUncacheable(x.Now)
	}
	peer.DropFields(resp.Header)
	body := &peerBody{Body: resp.Body.(*peer.Body), attempt: &x.attempt, holder: &x.holder, resp: resp}
	if httpcache.StrongValidator(httpcache.Header(resp.Header)) == "" {
		body.digest = xxhash.New()
	}
	resp.Body = body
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
