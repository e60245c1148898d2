package edge

import (
	"errors"
	"maps"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/cluster/locate"
	"github.com/covey-cdn/covey/edge/internal/feature/apppurge"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/feature/table"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// A step does one thing for a request, and returns the next step, or nil once the request is answered.
//
//	admit → purge, or guard (by meetTerms, for another region) → turnAway or dispatch
//	dispatch → lookup, query if its path is a table, or pass if the cache has no part in it
//	lookup → deliver if a stored response will do, else route
//	route → hop if another edge holds the object, pass if it is known to be uncacheable, else join
//	join → lead or wait
//	lead, wait → deliver, or lookup again with what was learned
//	deliver → askForRange or askBeyondEnd, if only the origin can answer its Range
type step func(*exchange) step

// maxRounds bounds how often a request starts over at lookup, before it goes to the origin by itself.
const maxRounds = 4

func (x *exchange) run() {
	defer x.finish()
	for next := step(admit); next != nil; {
		next = next(x)
	}
}

// admit finds the request's site and name, and refuses what is not ours to serve.
func admit(x *exchange) step {
	if x.edge.cfg.Plans && !x.FromPeer && !x.Included && x.Target == locate.PlanPath {
		x.Outcome = request.Plan
		x.edge.cluster.Locator.ServePlan(x.w, x.r)
		return nil
	}
	refusal := x.edge.identify(&x.Request)
	if (refusal == nil || refusal == errUnknownHost) && x.isPurge() {
		return purge
	}
	if refusal != nil {
		return x.refuse(refusal)
	}
	if x.ForRegion() {
		return meetTerms
	}
	return guard
}

// guard turns away what the site's routes refuse or redirect.
func guard(x *exchange) step {
	switch {
	case !x.Admit():
		return turnAway
	case !x.Fetchable():
		return x.refuse(errAmbiguous)
	}
	return dispatch
}

// dispatch sends a plain hit at once, and says whether the cache has a part in any other request.
func dispatch(x *exchange) step {
	if x.Navigation {
		x.beginView()
	}
	if x.Cache.Forward = x.Bypass(); x.Cache.Forward == request.ForTable {
		return query
	} else if x.Cache.Forward != "" {
		x.Outcome, x.Bypassed = request.Bypass, true
		return pass
	}
	if hit, _ := x.edge.takeHit(&x.Request, &x.Result, false); hit != nil {
		if x.entry, x.held = hit, append(x.held, hit); x.Site.ESI {
			return deliver
		}
		return x.sendWhole()
	}
	return lookup
}

// purge answers an application's purge, once every edge has applied it.
func purge(x *exchange) step {
	purges, refusal := apppurge.Translate(x.asPurge(), x.Settings.Sites)
	if refusal == nil {
		refusal = x.edge.purges.Purge(x.r.Context(), purges)
	}
	return x.answerPurge(purges, refusal)
}

// lookup answers from the store if it can, and otherwise notes what there is to revalidate.
func lookup(x *exchange) step {
	use := x.findStored()
	if use == httpcache.Validate {
		return route
	}
	x.edge.countHit(&x.Request, &x.Result, x.entry)
	if use == httpcache.ServeAndValidate {
		x.revalidateBehind()
	}
	return deliver
}

// route decides who asks the origin: the holder, this edge for all who want the object, or this request alone.
// Nobody need, if page pull has brought the holder's copy.
func route(x *exchange) step {
	mayHop := (x.entry == nil || x.entry.Spare()) && !x.Hopped() && !x.located && !x.knownUncacheable()
	if mayHop && !x.awaitedPull {
		if x.awaitedPull = true; x.edge.pages.AwaitPull(x.r.Context(), &x.Request) {
			return lookup
		}
	}
	x.rounds++
	direct := x.rounds > maxRounds || x.knownUncacheable()
	if mayHop && !direct {
		x.located = true
		if pulled := x.edge.pages.Pull.Take(&x.Request, &x.Result); pulled != nil {
			x.entry, x.held = pulled, append(x.held, pulled)
			return deliver
		}
		if holder, remote := x.edge.cluster.Locator.Locate(x.r.Context(), x.Placing()); remote {
			x.holder = holder
			return hop
		}
	}
	switch {
	case x.Demands.OnlyIfCached:
		return x.refuse(errNotCached)
	case direct, !x.MayFill():
		return pass
	}
	return join
}

// hop relays the holder's answer. If the holder fails, this edge goes to the origin.
func hop(x *exchange) step {
	resp, err := x.askHolder()
	if err != nil {
		return x.holderFailed(err)
	}
	if httpcache.IsError(resp.StatusCode) && x.standIn(resp.StatusCode) {
		resp.Body.Close()
		return deliver
	}
	x.Outcome, x.Cache.Detail = request.Peer, "peer"
	if x.entry != nil {
		x.edge.store.Remove(x.entry) // The holder may have a newer one than this spare copy by now.
	}
	x.edge.spares.Consider(&x.Request, x.holder.ID, resp)
	return x.relay(resp)
}

// join makes the request part of the one fetch of its object, starting that if there is none.
func join(x *exchange) step {
	leads, err := x.joinFlight()
	if err != nil {
		return x.originFailed(err)
	}
	if leads {
		return lead
	}
	return wait
}

// lead asks the origin on behalf of all who join. A holder that would only relay the response leaves that to the entry edge.
func lead(x *exchange) step {
	defer x.flight.Publish(fill.Result{Err: fill.ErrAbandoned})
	if x.storedMeanwhile() {
		return lookup
	}
	if x.fetch().wouldOnlyRelay() {
		return x.handBack()
	}
	x.edge.pages.Pull.ClaimPrefetch(x.ID) // A prefetched copy has gone unused.
	x.SayWorking()
	result, unshared := x.fetch().run()
	switch {
	case result.Err != nil:
		return x.originFailed(result.Err)
	case unshared != nil:
		return x.answerAlone(unshared)
	case x.entry == nil:
		return lookup
	}
	return deliver
}

// wait takes the leader's response, if its headers prove that this request may have it too.
func wait(x *exchange) step {
	x.SayWorking()
	result, err := x.awaitLeader()
	switch {
	case errors.Is(err, errOtherUser):
		return pass
	case err != nil:
		return x.abort(err)
	case result.Err != nil:
		return x.leaderFailed(result.Err)
	case httpcache.IsError(result.Status) && x.standIn(result.Status):
		return deliver
	case !x.share(result):
		return lookup
	}
	return deliver
}

// deliver answers with x.entry: in the client's coding, as a page with its fragments, as a 304, in ranges or whole.
func deliver(x *exchange) step {
	if err := x.matchCoding(); err != nil {
		return x.undeliverable(httpcache.ForwardVaryMiss, err)
	}
	if esi.MayBeShell(&x.Request, x.entry.Head) {
		if shell, err := storedShell(x); err != nil {
			return x.undeliverable(httpcache.ForwardRequest, err)
		} else if shell.HasMarkup() {
			return deliverShell(x, shell)
		}
	}
	if httpcache.NotModified(x.Fields, int(x.entry.Status), x.entry.Head) {
		return x.sendNotModified()
	}
	if x.rangeIsForOrigin() {
		return askForRange
	}
	if spans, partial := x.spans(); partial {
		return x.sendRanges(spans)
	}
	return x.sendWhole()
}

// query answers a read from the copy of its table, here or at the holder, which loads it if need be. What a copy
// cannot answer for certain goes to the origin.
func query(x *exchange) step {
	answer, err := x.edge.tables.Read(x.Context(), &x.Request, &x.Result, tableEdge{x})
	if errors.Is(err, table.ErrElsewhere) {
		return hopToTable
	} else if err != nil {
		return passQuery
	}
	maps.Copy(x.w.Header(), answer.Header)
	x.compressAs = answer.Coding
	return x.send(answer.Status, answer.Body, httpcache.Span{Length: answer.Length})
}

// pass sends the request to the origin as it is, and shares the response with nobody.
func pass(x *exchange) step {
	x.leaveFlight()
	x.SayWorking()
	if !x.Bypassed {
		x.Outcome = request.Pass
	}
	began := store.Now()
	forward := x.forward
	if !httpcache.IsSafe(x.Method) {
		forward = x.forwardWrite
	}
	resp, err := forward()
	switch {
	case err != nil:
		return x.originFailed(err)
	case resp.StatusCode == http.StatusSwitchingProtocols:
		return x.tunnel(resp)
	case x.Outcome == request.Pass:
		x.fetch().learnFromPass(resp, began)
	}
	return x.answerAlone(resp)
}
