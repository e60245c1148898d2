package edge

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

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
	if !x.FromPeer && resp.StatusCode != http.StatusNotModified && esi.MayBeShell(&x.Request, httpcache.Header(resp.Header)) {
		return relayShell(x, resp)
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
	x.sendHeader(resp.StatusCode)
	if x.Method == http.MethodHead {
		return nil
	}
	if resp.ContentLength < 0 {
		// A feed's first event may be long in coming.
		if err := x.Flush(); err != nil {
			return x.abort(err)
		}
	}
	var err error
	if body, fromHolder := resp.Body.(fill.Body); fromHolder {
		err = body.WriteRange(x, httpcache.Span{Length: resp.ContentLength})
	} else {
		err = fill.Relay(x, resp.Body, resp.ContentLength)
	}
	if err != nil {
		return x.abort(err)
	}
	for name, lines := range resp.Trailer {
		h[http.TrailerPrefix+name] = lines
	}
	return nil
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
	if !x.ForRegion() {
		if store.TakeTags(resp.Header); x.unadmitted {
			x.SetBrowserTTL(request.HeaderOf(resp.Header))
		}
	} else if isUnframed(resp) {
		x.w.Header().Set(peer.UnframedField, "1")
	}
	x.capture = x.edge.pages.Passed(&x.Request, resp)
	defer x.closeOnLeave(resp.Body)()
	return x.relay(resp)
}
