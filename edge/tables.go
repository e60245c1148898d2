package edge

import (
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// tableEdge is what package table can ask of the edge for one request.
type tableEdge struct{ x *exchange }

func (t tableEdge) SayWorking()                                    { t.x.SayWorking() }
func (t tableEdge) Forward() (*http.Response, error)               { return t.x.forward() }
func (t tableEdge) Send(req *http.Request) (*http.Response, error) { return t.x.awaitVerdict(req) }

func (t tableEdge) ReadBody(p []byte) error {
	if _, err := io.ReadFull(t.x.r.Body, p); err != nil {
		return fmt.Errorf("%w: %w", origin.ErrRequestBody, err)
	}
	return nil
}

func (t tableEdge) Locate() (remote bool) {
	if x := t.x; !x.Hopped() && !x.located {
		x.located = true
		x.holder, remote = x.edge.cluster.Locator.Locate(x.Context(), x.Placing())
	}
	return remote
}

func (t tableEdge) AskHolder(req *http.Request) (*http.Response, error) {
	x := t.x
	resp, err := x.edge.peers.Forward(x.Context(), x.holder.Addr, req, peer.Hop{Scheme: x.Scheme, Client: x.Client}, func(int, http.Header) {})
	x.holderDied(x.holder, err)
	return resp, err
}

func (e *Edge) loadTable(q *request.Request) (*http.Response, error) {
	claim := e.cluster.Writes.Claim(q.Name, true)
	defer claim.End()
	if !claim.Share() {
		return nil, errDelegated
	}
	return e.askUpstream(e.life, q, q.OriginRequest(), nil)
}

func hopToTable(x *exchange) step {
	resp, err := x.askHolder()
	if err != nil {
		x.holderFailed(err)
		return query
	}
	x.Outcome, x.Cache = request.Peer, httpcache.Status{Forward: httpcache.ForwardURIMiss, Detail: "peer"}
	return x.relay(resp)
}

// passQuery stores nothing, because a write could not find a response under its query.
func passQuery(x *exchange) step {
	if x.Demands.OnlyIfCached {
		return x.refuse(errNotCached)
	}
	x.SayWorking()
	x.Outcome, x.Cache = request.Pass, httpcache.Status{Forward: httpcache.ForwardBypass}
	resp, err := x.forward()
	if err != nil {
		return x.originFailed(err)
	}
	return x.answerAlone(resp)
}

// writeTable is forward for a write to a table. With update, it may return a change for the table's copies.
func writeTable(x *exchange, update bool) (_ *http.Response, change []byte, _ error) {
	size := x.r.ContentLength
	if !update || len(x.r.Trailer) > 0 || slices.ContainsFunc(x.Rule.DependentURLs, func(url string) bool { return x.resolve(url) == x.Name }) {
		size = -1
	}
	return x.edge.tables.Write(&x.Request, size, tableEdge{x})
}

func (ex *explainer) explainQuery(name string) string {
	return ex.edge.tables.Explain(ex.edge.settings.Load().Sites, name)
}
