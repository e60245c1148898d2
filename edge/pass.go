package edge

import (
	"maps"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// forward sends the client's own request to the origin, with its body and trailers.
func (x *exchange) forward() (*http.Response, error) {
	req := x.OriginRequest()
	req.RemoteAddr = x.r.RemoteAddr // by which the steps of a sign-in find one connection
	if esi.ExpectsShell(&x.Request) {
		httpcache.DropConditions(req.Header)
		req.Header.Set("Accept-Encoding", x.OfferedCoding().String())
	}
	if httpcache.HasMember(httpcache.Value(x.Fields, "Te"), "trailers") {
		req.Header.Set("Te", "trailers")
		req.Header.Set("Connection", "te")
	}
	if protocol := x.Upgrade(); protocol != "" {
		req.Header.Set("Upgrade", protocol)
		req.Header.Set("Connection", "Upgrade")
	}
	if !x.HasBody || !x.r.ProtoAtLeast(1, 1) {
		delete(req.Header, "Expect") // RFC 9110 §10.1.1
	}
	x.restoreIfMatch(req.Header)
	if x.HasBody {
		x.upload = &upload{from: &x.downstream}
		req.Body, req.ContentLength = x.upload, x.r.ContentLength
		if len(x.r.Trailer) > 0 {
			// Only a chunked body can have trailers.
			req.Trailer, req.ContentLength = maps.Clone(x.r.Trailer), -1
			x.upload.trailer = req.Trailer
		}
	}
	if !httpcache.IsSafe(x.Method) && !httpcache.IsGRPC(x.Fields) {
		return x.awaitVerdict(req)
	}
	return x.askOrigin(x.r.Context(), req)
}

// answerAlone gives the client an origin's response that is not shared.
func (x *exchange) answerAlone(resp *http.Response) step {
	if httpcache.IsError(resp.StatusCode) && x.standIn(resp.StatusCode) {
		resp.Body.Close()
		return deliver
	}
	// A fill asks without the client's conditions, so they are evaluated here.
	if (x.flight != nil || esi.ExpectsShell(&x.Request)) && !esi.MayBeShell(&x.Request, httpcache.Header(resp.Header)) {
		x.heedConditions(resp)
	}
	x.leaveFlight()
	if x.unadmitted {
		x.Outcome = request.Miss
	} else if !x.Bypassed {
		x.Outcome = request.Pass
	}
	if x.FromPeer && x.knownUncacheable() {
		x.w.Header().Set(peer.UncacheableField, "1")
	}
	if store.TakeTags(resp.Header); x.unadmitted {
		x.SetBrowserTTL(request.HeaderOf(resp.Header))
	}
	x.capture = x.edge.pages.Passed(&x.Request, resp)
	defer x.closeOnLeave(resp.Body)()
	return x.relay(resp)
}
