package edge

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/routes"
)

// fastHit answers plain hits on a connection's own loop. It is the first three steps of path.go, decided by the same
// functions, without an http.Request. One serves all requests of a connection, so they need not allocate.
type fastHit struct {
	request.Request
	request.Result
	edge    *Edge
	scratch []byte
}

// hitHook returns the hook for the public listeners, or for the peer port.
func (e *Edge) hitHook(fromPeer bool) fastpath.Func {
	return func(r *fastpath.Request, w *fastpath.Response) bool {
		f, ok := w.State.(*fastHit)
		if !ok {
			f = &fastHit{edge: e}
			w.State = f
		}
		return f.serve(r, w, fromPeer)
	}
}

func (f *fastHit) serve(r *fastpath.Request, w *fastpath.Response, fromPeer bool) bool {
	e, q, now := f.edge, &f.Request, store.Now()
	*q = request.Request{
		Settings: e.settings.Load(), Method: r.Method, Host: r.Authority, Target: r.Path, Protocol: r.Protocol,
		Fields: r, FromPeer: fromPeer, Began: now, Now: now,
	}
	q.FindSender(r.RemoteAddr, r.TLS)
	// A navigation is rare, and may set more in motion than a response. Nothing is stored under the plans' path.
	if e.identify(q) != nil || q.Bypass() != "" || q.Navigation || len(q.Site.PurgeFrom) > 0 && resemblesPurge(q) ||
		q.Verdict.Action != routes.Pass || !q.Admit() {
		return false
	}
	f.Result = request.Result{}
	entry, page := f.take()
	if entry == nil {
		q.Routes.Refund(&q.Verdict) // The guard step will count it.
		return false
	}
	w.Owner, f.Status = entry, int(entry.Status)
	f.addFields(w, entry, page)
	if w.Status = f.Status; page != nil {
		defer entry.Release()
		w.Body, w.Owner, f.Sent = page.body, page, int64(len(page.body))
	} else if q.Method != http.MethodHead {
		w.Body, f.Sent = entry.Body, int64(len(entry.Body))
	}
	if e.accessLog != nil {
		f.ContentType = httpcache.Value(entry.Head, "Content-Type")
	}
	e.observe(q, &f.Result)
	return true
}

// take is takeHit, with the page if the entry is a shell. It leaves whatever takes parsing or waiting to the steps.
func (f *fastHit) take() (entry *store.Entry, page *shelf) {
	e, q := f.edge, &f.Request
	if !q.Site.ESI || q.FromPeer {
		return e.takeHit(q, &f.Result), nil
	}
	if entry, _ = e.findHit(q); entry == nil {
		return nil, nil
	}
	if mayBeShell(q, entry.Head) {
		var assembled bool
		if page, assembled = f.assemble(entry); !assembled {
			entry.Release()
			return nil, nil
		}
	}
	e.countHit(q, &f.Result, entry)
	return entry, page
}

// assemble returns the page of a shell that has markup, and reports whether all that it takes was at hand.
func (f *fastHit) assemble(entry *store.Entry) (page *shelf, done bool) {
	e, q := f.edge, &f.Request
	shell := e.parsed.Recent(bodyOf(entry), esi.Shell)
	if shell == nil || q.Method == http.MethodHead {
		return nil, false
	}
	if !shell.HasMarkup() {
		return nil, true
	}
	if page = shelves.Get().(*shelf); !page.gather(e, q, shell, isForEveryone(q, entry), joinerFor(q)) {
		page.Release()
		return nil, false
	}
	return page, true
}

// addFields writes the header section that entryHeader and sendHeader make for a hit.
func (f *fastHit) addFields(w *fastpath.Response, entry *store.Entry, page *shelf) {
	rewrites := !f.FromPeer && len(f.Rule.RemoveHeaders)+len(f.Rule.SetHeaders) > 0
	kept := func(name string) bool {
		if !rewrites {
			return true
		}
		_, replaced := f.Rule.SetHeaders[name]
		return !replaced && !slices.Contains(f.Rule.RemoveHeaders, name)
	}
	retimed := page == nil && f.Rule.BrowserTTL != nil && f.SetsBrowserTTL(entry.Head)
	replaced := func(name string) bool {
		return retimed && f.YieldsToBrowserTTL(name) || page != nil && esi.OfShell(name) || f.Hides(name)
	}
	if retimed && kept("Cache-Control") {
		f.scratch = httpcache.AppendLifetime(f.scratch[:0], *f.Rule.BrowserTTL)
		w.AddBytes("Cache-Control", f.scratch)
	} else if page != nil {
		for name, value := range esi.PageFields(entry.Head, page.cacheControl(), joinerFor(&f.Request).Gzip) {
			if kept(name) {
				w.Add(name, value)
			}
		}
	}
	f.scratch = f.scratch[:0]
	for name, value := range entry.Head.Lines() {
		if name == "Cache-Status" {
			f.scratch = append(append(f.scratch, value...), ", "...)
		} else if kept(name) && !replaced(name) {
			w.Add(name, value)
		}
	}
	if kept("Cache-Status") {
		f.scratch = f.AppendStatus(f.scratch, f.edge.cacheName)
		w.AddBytes("Cache-Status", f.scratch)
	}
	if kept("Age") && !replaced("Age") {
		f.scratch = strconv.AppendInt(f.scratch[:0], httpcache.AgeSeconds(f.Now.Sub(entry.Birth)), 10)
		w.AddBytes("Age", f.scratch)
	}
	if !kept("Alt-Svc") {
		w.AltSvc = ""
	} else if home := f.edge.pages.AltSvc(&f.Request); home != "" {
		w.AltSvc = home
	}
	if rewrites {
		for name, value := range f.Rule.SetHeaders {
			w.Add(name, value)
		}
	}
}
