package edge

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cached"
	"github.com/covey-cdn/covey/edge/internal/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// This file assembles pages at the edge where their request came in. include.go gets their fragments.

var errUnassembled = &failure{http.StatusBadGateway, "esi", "the page cannot be assembled (the edge's log has the cause)"}

// mayBeShell reports whether a response must be parsed before the request can have it.
func mayBeShell(q *request.Request, response httpcache.Fields) bool {
	return q.Site.ESI && !q.Included && esi.MayHaveMarkup(response)
}

// expectsShell is true of a request for HTML, whose conditions and ranges the origin would apply to the shell.
func (x *exchange) expectsShell() bool {
	return x.Site.ESI && x.Method == http.MethodGet && !httpcache.ForOriginOnly(x.Fields) && strings.Contains(httpcache.Value(x.Fields, "Accept"), "text/html")
}

func bodyOf(entry *store.Entry) esi.Body {
	return esi.BodyOf(cached.Head(entry), entry.Body)
}

// storedShell returns x.entry parsed.
func (x *exchange) storedShell() (*esi.Document, error) {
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
	if cached.Has(x.entry, cached.Sliced) {
		return nil, cached.ErrUnusable
	}
	shell, err := x.edge.parsed.Document(bodyOf(x.entry), esi.Shell)
	if err != nil {
		return nil, cached.ErrUnusable // The origin's next response then fails, with the cause in the log.
	}
	return shell, nil
}

// deliverShell answers with a stored shell. Conditions and ranges are ignored: they would be about the shell.
func (x *exchange) deliverShell(shell *esi.Document) step {
	if x.FromPeer {
		return x.sendWhole()
	}
	x.entryHeader()
	return x.assemble(shell, int(x.entry.Status), x.Cache.Hit && isForEveryone(&x.Request, x.entry))
}

// relayShell reads a response that may be a shell, and assembles or relays it.
func (x *exchange) relayShell(resp *http.Response) step {
	fields := httpcache.Header(resp.Header)
	switch {
	case resp.StatusCode == http.StatusPartialContent && x.Ranged && !x.HasBody:
		x.r.Header.Del("Range")
		if x.Ranged, x.located = false, false; x.Bypassed {
			return pass
		}
		return lookup
	case x.Method == http.MethodHead:
		esi.Describe(resp.Header, esi.Private, false) // Without the body, there is no telling.
		return x.relayAsItIs(resp)
	}
	original, buffer := resp.Body, esi.Buffer{Budget: x.edge.store}
	defer buffer.Release()
	_, err := buffer.ReadFrom(original)
	var shell *esi.Document
	if err == nil {
		shell, err = x.document(esi.BodyOf(fields, buffer.Bytes()), esi.Shell, fields)
	}
	if err == nil && !shell.HasMarkup() || errors.Is(err, esi.ErrTooLarge) && !esi.Announced(fields) {
		resp.Body = io.NopCloser(io.MultiReader(bytes.NewReader(buffer.Bytes()), original))
		if x.Method == http.MethodGet {
			x.heedConditions(resp)
		}
		return x.relayAsItIs(resp)
	}
	if errors.Is(err, peer.ErrBroken) {
		return x.holderFailed(err)
	} else if err != nil {
		return x.unassembled(err)
	}
	maps.Copy(x.w.Header(), resp.Header)
	return x.assemble(shell, resp.StatusCode, false)
}

// document parses the body of x's response, and remembers that if others may get the same.
func (x *exchange) document(body esi.Body, role esi.Role, response httpcache.Fields) (*esi.Document, error) {
	if x.Outcome == request.Pass || x.Bypassed || httpcache.ForbidsSharing(response) {
		return body.Document(role)
	}
	return x.edge.parsed.Document(body, role)
}

func (x *exchange) unassembled(err error) step {
	if x.r.Context().Err() != nil {
		return x.abort(err)
	}
	x.Outcome = request.Failed
	x.logFailure("page cannot be assembled", err)
	return x.sendFailure(errUnassembled)
}

// assemble sends the page of a shell whose fields are in the response's header.
func (x *exchange) assemble(shell *esi.Document, status int, shared bool) step {
	h, joiner := x.w.Header(), joinerFor(&x.Request)
	shelf := shelves.Get().(*shelf)
	defer shelf.Return()
	if shelf.gather(x.edge, &x.Request, shell, shared, joiner) {
		esi.Describe(h, shelf.cacheControl(), joiner.Gzip)
		h.Set("Content-Length", strconv.Itoa(len(shelf.body)))
		if x.sendHeader(status, nil); x.Method == http.MethodHead {
			return nil
		}
		_, err := x.Write(shelf.body)
		return x.ended(err, nil)
	}
	esi.Describe(h, esi.Private, joiner.Gzip)
	if x.sendHeader(status, nil); x.Method == http.MethodHead {
		return nil
	}
	held := esi.Held{Budget: x.edge.store}
	defer held.Release()
	fetch := func(ctx context.Context, ref esi.Ref) (*esi.Document, error) {
		return held.Keep(x.fetchFragment(ctx, ref))
	}
	return x.ended(esi.Stream(x.r.Context(), x, joiner, shell, refOf(&x.Request), fetch), nil)
}

func joinerFor(q *request.Request) esi.Joiner {
	return esi.Joiner{Gzip: q.Site.Compress && q.Accepted[httpcache.Gzip] > 0}
}

func refOf(q *request.Request) esi.Ref { return esi.Ref{Host: q.Host, Target: q.Target} }

// fragmentOf begins a request for one of a page's fragments. Its fields are yet to be set.
func fragmentOf(q *request.Request, ref esi.Ref) request.Request {
	return request.Request{
		Settings: q.Settings, Method: http.MethodGet, Scheme: q.Scheme, Host: ref.Host, Target: ref.Target,
		Client: q.Client, Protocol: q.Protocol, Began: q.Now, Now: q.Now,
		Included: true, Page: cmp.Or(q.Page, q.ID), PageSite: q.Placing().Site,
	}
}
