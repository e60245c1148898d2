package edge

import (
	"errors"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/peer"
)

var errHolderRefused = errors.New("the holder refused the request")

// askHolder sends the request to the edge that holds its object.
func (x *exchange) askHolder() (*http.Response, error) {
	e := x.edge
	interim := x.openInterim()
	defer interim.close()
	hop := peer.Hop{Scheme: x.scheme, Client: x.client, Page: x.page}
	resp, err := e.peers.Forward(x.r.Context(), x.holder.Addr, x.outgoing(x.target), hop, interim.send)
	if err != nil {
		return nil, err
	}
	if len(resp.Header[peer.RefusedField]) > 0 {
		resp.Body.Close()
		return nil, errHolderRefused
	}
	if len(resp.Header[peer.UncacheableField]) > 0 {
		x.rememberUncacheable(x.now)
	}
	peer.DropFields(resp.Header)
	resp.Body = x.resumable(resp)
	return resp, nil
}

// holderFailed carries on without the holder, and has later requests avoid it if it seems dead.
func (x *exchange) holderFailed(err error) step {
	if x.r.Context().Err() != nil {
		return x.abort(err)
	}
	if !errors.Is(err, errHolderRefused) {
		x.suspectHolder(err)
	}
	return lookup
}

func (x *exchange) suspectHolder(err error) {
	x.edge.cluster.Failed(x.holder)
	x.logFailure("peer failed, going to the origin", err)
}
