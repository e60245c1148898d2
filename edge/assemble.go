package edge

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
)

// This file assembles pages at the edge where their request came in. include.go gets their fragments.

var errUnassembled = &failure{http.StatusBadGateway, "esi", "the page cannot be assembled (the edge's log has the cause)"}

// mayBeShell reports whether a response must be parsed before the request can have it.
func mayBeShell(q *request.Request, response httpcache.Fields) bool {
	return q.Site.ESI && !q.Included && esi.MayHaveMarkup(response)
}

// expectsShell is true of a request for HTML, whose conditions and ranges the origin would apply to the shell.
func (t *attempt) expectsShell() bool {
	return t.Site.ESI && t.Method == http.MethodGet && !httpcache.ForOriginOnly(t.Fields) && strings.Contains(httpcache.Value(t.Fields, "Accept"), "text/html")
}

func bodyOf(entry *store.Entry) esi.Body {
	return esi.BodyOf(entry.Head, entry.Body)
}

// An assembly is an exchange whose response may be the shell of a page.
type assembly struct{ *exchange }

// storedShell returns a.entry parsed.
func (a assembly) storedShell() (*esi.Document, error) {
	if a.streaming {
		whole, err := a.flight.WaitWhole(a.r.Context())
		if err != nil {
			return nil, err
		}
		a.entry, a.streaming, a.compressAs = whole, false, httpcache.Identity
		if err := a.matchCoding(); err != nil {
			return nil, err
		}
	}
	if a.entry.Has(store.Sliced) {
		return nil, store.ErrUnusable
	}
	whole, err := a.edge.store.Whole(a.entry)
	if err != nil {
		return nil, store.ErrUnusable
	}
	a.entry, a.held = whole, append(a.held, whole)
	shell, err := a.edge.parsed.Document(bodyOf(a.entry), esi.Shell)
	if err != nil {
		return nil, store.ErrUnusable // The origin's next response then fails, with the cause in the log.
	}
	return shell, nil
}

// deliverShell answers with a stored shell. Conditions and ranges are ignored: they would be about the shell.
func (a assembly) deliverShell(shell *esi.Document) step {
	if a.FromPeer {
		return a.sendWhole()
	}
	a.entryHeader()
	return a.assemble(shell, int(a.entry.Status), a.Cache.Hit && isForEveryone(&a.Request, a.entry))
}

// relayShell reads a response that may be a shell, and assembles or relays it.
func (a assembly) relayShell(resp *http.Response) step {
	fields := httpcache.Header(resp.Header)
	switch {
	case resp.StatusCode == http.StatusPartialContent && a.Ranged && !a.HasBody:
		a.r.Header.Del("Range")
		if a.Ranged, a.located = false, false; a.Bypassed {
			return pass
		}
		return lookup
	case a.Method == http.MethodHead:
		esi.Describe(resp.Header, esi.Private, false) // Without the body, there is no telling.
		return a.relayAsItIs(resp)
	}
	original, buffer := resp.Body, esi.Buffer{Budget: &a.edge.assembling}
	defer buffer.Release()
	_, err := buffer.ReadFrom(original)
	var shell *esi.Document
	if err == nil {
		shell, err = a.document(esi.BodyOf(fields, buffer.Bytes()), esi.Shell, fields)
	}
	resp.Body = io.NopCloser(io.MultiReader(&buffer, original))
	if errors.Is(err, esi.ErrNoMemory) && !esi.Announced(fields) {
		return a.relayUnheld(resp)
	}
	if err == nil && !shell.HasMarkup() || errors.Is(err, esi.ErrTooLarge) && !esi.Announced(fields) {
		if a.Method == http.MethodGet {
			a.heedConditions(resp)
		}
		return a.relayAsItIs(resp)
	}
	if errors.Is(err, peer.ErrBroken) {
		return a.holderFailed(err)
	} else if err != nil {
		return a.unassembled(err)
	}
	maps.Copy(a.w.Header(), resp.Header)
	return a.assemble(shell, resp.StatusCode, false)
}

// relayUnheld streams HTML that there is no memory to read whole. Most has no markup, but its header must leave
// before that is known, and so is a page's. Only what follows the first markup has to be held.
func (a assembly) relayUnheld(resp *http.Response) step {
	coding := httpcache.ParseCoding(resp.Header.Get("Content-Encoding"))
	if coding == httpcache.OtherCoding || resp.ContentLength == 0 {
		return a.relayAsItIs(resp)
	}
	plain, err := compression.Decode(resp.Body, coding)
	if err != nil {
		return a.unassembled(err)
	}
	defer plain.Close()
	maps.Copy(a.w.Header(), resp.Header)
	esi.Describe(a.w.Header(), esi.Private, false)
	a.sendHeader(resp.StatusCode, nil)
	rest, err := esi.CopyText(a, plain)
	if rest == nil {
		return a.ended(err, nil)
	}
	buffer := esi.Buffer{Budget: &a.edge.assembling}
	defer buffer.Release()
	if _, err := buffer.ReadFrom(rest); err != nil {
		return a.abort(err)
	}
	shell, err := esi.Parse(buffer.Bytes())
	if err != nil {
		return a.abort(err)
	}
	return a.stream(shell, esi.Joiner{})
}

// document parses the body of the response, and remembers that if others may get the same.
func (a assembly) document(body esi.Body, role esi.Role, response httpcache.Fields) (*esi.Document, error) {
	if a.Outcome == request.Pass || a.Bypassed || httpcache.ForbidsSharing(response) {
		return body.Document(role)
	}
	return a.edge.parsed.Document(body, role)
}

func (a assembly) unassembled(err error) step {
	if a.r.Context().Err() != nil {
		return a.abort(err)
	}
	a.Outcome = request.Failed
	a.logFailure("page cannot be assembled", err)
	return a.sendFailure(errUnassembled)
}

// assemble sends the page of a shell whose fields are in the response's header.
func (a assembly) assemble(shell *esi.Document, status int, shared bool) step {
	h, joiner := a.w.Header(), joinerFor(&a.Request)
	shelf := shelves.Get().(*shelf)
	defer shelf.Release()
	if shelf.gather(a.edge, &a.Request, shell, shared, joiner) {
		esi.Describe(h, shelf.cacheControl(), joiner.Gzip)
		h.Set("Content-Length", strconv.Itoa(len(shelf.body)))
		if a.sendHeader(status, nil); a.Method == http.MethodHead {
			return nil
		}
		_, err := a.Write(shelf.body)
		return a.ended(err, nil)
	}
	esi.Describe(h, esi.Private, joiner.Gzip)
	if a.sendHeader(status, nil); a.Method == http.MethodHead {
		return nil
	}
	return a.stream(shell, joiner)
}

// stream sends the body of a page as its fragments come.
func (a assembly) stream(shell *esi.Document, joiner esi.Joiner) step {
	held := esi.Held{Budget: &a.edge.assembling}
	defer held.Release()
	fetch := func(ctx context.Context, ref esi.Ref) (*esi.Document, error) {
		return held.Keep(a.fetchFragment(ctx, ref))
	}
	return a.ended(esi.Stream(a.r.Context(), a, joiner, shell, refOf(&a.Request), fetch), nil)
}

// reserveAssembly sets memory aside for pages, once there are both a site with esi and a store.
func (e *Edge) reserveAssembly() {
	if e.assembling.Shared != nil && slices.ContainsFunc(e.settings.Load().Sites.Sites(), func(s *config.Site) bool { return s.ESI }) {
		e.assembling.SetAside(int64(e.cfg.Memory) / 32)
	}
}

func joinerFor(q *request.Request) esi.Joiner {
	return esi.Joiner{Gzip: q.Site.Compress && q.Accepted[httpcache.Gzip] > 0}
}

func refOf(q *request.Request) esi.Ref { return esi.Ref{Host: q.Host, Target: q.Target} }

// fragmentOf begins a request for one of a page's fragments. Its fields are yet to be set.
func fragmentOf(q *request.Request, ref esi.Ref) request.Request {
	return request.Request{
		Settings: q.Settings, Method: http.MethodGet, Scheme: q.Scheme, Host: ref.Host, Target: ref.Target,
		Client: q.Client, Rival: q.Rival, Protocol: q.Protocol, Began: q.Now, Now: q.Now,
		Included: true, Page: cmp.Or(q.Page, q.ID), PageSite: q.Placing().Site,
	}
}
