package edge

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// forward sends the client's own request to the origin, with its body and trailers.
func (x *exchange) forward() (*http.Response, error) {
	req := x.OriginRequest()
	req.RemoteAddr = x.r.RemoteAddr // by which the steps of a sign-in find one connection
	if x.expectsShell() {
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
	if (x.flight != nil || x.expectsShell()) && !mayBeShell(&x.Request, httpcache.Header(resp.Header)) {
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
		x.SetBrowserTTL(resp.Header)
	}
	x.capture = x.edge.pages.Passed(&x.Request, resp)
	defer x.closeOnLeave(resp.Body)()
	return x.relay(resp)
}

// heedConditions makes a response a 304, if the client has it already.
func (x *exchange) heedConditions(resp *http.Response) {
	if httpcache.NotModified(x.Fields, resp.StatusCode, httpcache.Header(resp.Header)) {
		resp.Body.Close()
		httpcache.TrimForNotModified(resp.Header)
		x.Cache.ForwardStatus = resp.StatusCode
		*resp = http.Response{StatusCode: http.StatusNotModified, Header: resp.Header, Body: http.NoBody}
	}
}

// relay streams the next hop's response to the client, or the page that it is the shell of.
func (x *exchange) relay(resp *http.Response) step {
	defer resp.Body.Close()
	if !x.FromPeer && resp.StatusCode != http.StatusNotModified && mayBeShell(&x.Request, httpcache.Header(resp.Header)) {
		return assembly{x}.relayShell(resp)
	}
	return x.relayAsItIs(resp)
}

func (x *exchange) relayAsItIs(resp *http.Response) step {
	h := x.w.Header()
	maps.Copy(h, resp.Header)
	if len(resp.Trailer) > 0 {
		h.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(resp.Trailer)), ", "))
		delete(h, "Content-Length")
	}
	if x.upload.unfinished() && x.r.ProtoMajor == 1 {
		// Otherwise the server would swallow the rest of a body that the origin may still be reading.
		h.Set("Connection", "close")
	}
	x.sendHeader(resp.StatusCode, nil)
	if x.Method == http.MethodHead {
		return nil
	}
	if resp.ContentLength < 0 {
		// A feed's first event may be long in coming.
		if err := x.Flush(); err != nil {
			return x.abort(err)
		}
	}
	if err := fill.Relay(x, resp.Body, resp.ContentLength); err != nil {
		return x.abort(err)
	}
	for name, lines := range resp.Trailer {
		h[http.TrailerPrefix+name] = lines
	}
	return nil
}
