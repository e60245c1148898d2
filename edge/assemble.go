package edge

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
)

// This file joins package esi to the steps. A page is assembled at the edge where its request came in.

var errUnassembled = &failure{http.StatusBadGateway, "esi", "the page cannot be assembled (the edge's log has the cause)"}

// fragmentCache is the edge as an esi.Cache.
type fragmentCache struct{ edge *Edge }

func (c fragmentCache) FindHit(q *request.Request) (entry *store.Entry) {
	if c.edge.mayHit(q) {
		entry, _ = c.edge.findHit(q)
	}
	return entry
}

func (c fragmentCache) CountHit(q *request.Request, entry *store.Entry) {
	r := request.Result{Status: int(entry.Status), Sent: entry.TotalSize}
	c.edge.countHit(q, &r, entry)
	c.edge.observer.observe(q, &r)
}

// pageClient is an exchange as an esi.Client.
type pageClient struct{ x *exchange }

func (c pageClient) Header() http.Header         { return c.x.w.Header() }
func (c pageClient) WriteHeader(status int)      { c.x.sendHeader(status) }
func (c pageClient) Write(p []byte) (int, error) { return c.x.Write(p) }
func (c pageClient) Flush() error                { return c.x.Flush() }

func (c pageClient) Include(ctx context.Context, w http.ResponseWriter, q request.Request) (entry *store.Entry, cacheable bool) {
	r := &http.Request{Method: q.Method, Header: q.Header(), RemoteAddr: c.x.r.RemoteAddr}
	fragment := c.x.edge.exchangeFor(w, r.WithContext(ctx), q)
	if fragment.run(); fragment.Cache.Hit || fragment.Outcome == request.Revalidated {
		entry = fragment.entry
	}
	return entry, isCacheable(fragment, w.Header())
}

// isCacheable reports whether others may get the same response as x, from this edge or its holder.
func isCacheable(x *exchange, response http.Header) bool {
	return x.Outcome != request.Pass && !x.Bypassed && !httpcache.ForbidsSharing(httpcache.Header(response))
}

// storedShell returns x.entry parsed.
func storedShell(x *exchange) (*esi.Document, error) {
	if x.streaming {
		whole, err := x.flight.WaitWhole(x.r.Context())
		if err != nil {
			return nil, err
		}
		x.entry, x.streaming, x.compressAs = whole, false, httpcache.Identity
		if err := x.matchCoding(); err != nil {
			return nil, err
		}
	}
	if x.entry.Streamed() { // The disk is read once, also if the body proves to have no markup.
		whole, err := x.edge.store.Whole(x.entry)
		if err != nil {
			return nil, store.ErrUnusable
		}
		x.entry, x.held = whole, append(x.held, whole)
	}
	shell, err := x.edge.esi.Shell(x.entry, x.Page)
	if err != nil {
		return nil, store.ErrUnusable // The origin's next response then fails, with the cause in the log.
	}
	return shell, nil
}

// deliverShell answers with a stored shell. Conditions and ranges are ignored: they would be about the shell.
func deliverShell(x *exchange, shell *esi.Document) step {
	if x.FromPeer {
		return x.sendWhole()
	}
	x.entryHeader()
	shared := x.Cache.Hit && esi.IsForEveryone(&x.Request, x.entry)
	return x.ended(x.edge.esi.Send(x.r.Context(), pageClient{x}, &x.Request, shell, int(x.entry.Status), shared), nil)
}

// relayShell assembles or relays a response that may be a shell.
func relayShell(x *exchange, resp *http.Response) step {
	if resp.StatusCode == http.StatusPartialContent && x.Ranged && !x.HasBody {
		x.r.Header.Del("Range")
		if x.Ranged, x.located = false, false; x.Bypassed {
			return pass
		}
		return lookup
	}
	err := x.edge.esi.Relay(x.r.Context(), pageClient{x}, &x.Request, resp, isCacheable(x, resp.Header))
	defer resp.Body.Close()
	switch {
	case x.Status != 0:
		return x.ended(err, nil)
	case err == nil:
		if x.Method == http.MethodGet {
			x.heedConditions(resp)
		}
		return x.relayAsItIs(resp)
	case errors.Is(err, peer.ErrBroken):
		return x.holderFailed(err)
	case x.r.Context().Err() != nil:
		return x.abort(err)
	}
	x.Outcome = request.Failed
	x.logFailure("page cannot be assembled", err)
	return x.sendFailure(errUnassembled)
}

// reserveAssembly sets memory aside for pages, once there are both a site with esi and a store.
func (e *Edge) reserveAssembly() {
	if e.esi != nil && slices.ContainsFunc(e.settings.Load().Sites.Sites(), func(s *config.Site) bool { return s.ESI }) {
		e.esi.SetAside(int64(e.cfg.Memory) / 32)
	}
}
