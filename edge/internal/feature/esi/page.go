package esi

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/routes"
)

// maxGathered is the largest page that is put together in a buffer. No budget counts those, so they are small.
const maxGathered = 256 << 10

// A Page is made of fragments that are all plain hits, without allocating. It must be released.
type Page struct {
	Body []byte

	assembler        *Assembler
	request          *request.Request
	fields           [2]inherited // for the page's own site, and for others
	hits             []fragmentHit
	verdicts         []*routes.Verdict
	gathered         Gathered
	shared, mayParse bool
}

type fragmentHit struct {
	request.Request
	entry *store.Entry
}

// isRetyped reports whether the rule's changes to the fields decide if the fragment is parsed. Only the steps apply them.
func (h *fragmentHit) isRetyped() bool {
	return len(h.Rule.SetHeaders)+len(h.Rule.RemoveHeaders) > 0 && mayHaveMarkup(h) != mayHaveMarkup(&h.entry.Head)
}

// Field returns a field of the response, as the rule leaves it.
func (h *fragmentHit) Field(name string) (string, bool) {
	if value, set := h.Rule.SetHeaders[name]; set || slices.Contains(h.Rule.RemoveHeaders, name) {
		return value, set
	}
	return h.entry.Head.Field(name)
}

var pages = sync.Pool{New: func() any { return new(Page) }}

// TakePage returns the page of a stored shell, or none if that has no markup. It reports false, and has counted
// nothing, if anything would have to be parsed or waited for.
func (a *Assembler) TakePage(q *request.Request, entry *store.Entry) (_ *Page, taken bool) {
	shell := parsed(entry, Shell)
	if shell == nil || !shell.HasMarkup() {
		return nil, shell != nil
	}
	p := a.gather(q, shell, IsForEveryone(q, entry), false)
	return p, p != nil
}

// gather finds all fragments, and only then counts them and spends their rate limits, with the page's own.
func (a *Assembler) gather(q *request.Request, shell *Document, shared, mayParse bool) *Page {
	p := pages.Get().(*Page)
	p.assembler, p.request, p.shared, p.mayParse = a, q, shared, mayParse
	p.fields = [2]inherited{{q.Fields, false}, {q.Fields, true}}
	if !p.gathered.Gather(shell, refOf(q), p) || p.gathered.Size > maxGathered || !p.admit() {
		p.Release()
		return nil
	}
	for i := range p.hits {
		a.cache.CountHit(&p.hits[i].Request, p.hits[i].entry)
	}
	joiner := joinerFor(q)
	p.Body = joiner.AppendAll(p.Body[:0], p.gathered.Texts)
	return p
}

func (p *Page) admit() bool {
	p.verdicts = append(p.verdicts, &p.request.Verdict)
	for i := range p.hits {
		p.verdicts = append(p.verdicts, &p.hits[i].Verdict)
	}
	return routes.Spend(time.Duration(p.request.Now), p.verdicts...)
}

// AtHand returns a fragment that is a plain hit.
func (p *Page) AtHand(ref Ref) *Document {
	allowed, foreign := reach(p.request, ref.Host)
	if !allowed {
		return nil
	}
	p.hits = append(p.hits, fragmentHit{Request: fragmentOf(p.request, ref)})
	hit := &p.hits[len(p.hits)-1]
	if hit.Fields = &p.fields[0]; foreign {
		hit.Fields = &p.fields[1]
	}
	hit.entry = p.assembler.cache.FindHit(&hit.Request)
	if hit.entry == nil || hit.entry.Status/100 != 2 || hit.isRetyped() {
		return nil
	}
	p.shared = p.shared && IsForEveryone(&hit.Request, hit.entry)
	d := parsed(hit.entry, Fragment)
	if d == nil && p.mayParse { // If that fails, streaming reports why.
		d, _ = p.assembler.parse(hit.entry, bodyOf(hit.entry.Head, hit.entry.Body), Fragment, hit.Page)
	}
	return d
}

// Describe turns the shell's header into the page's.
func (p *Page) Describe(h request.Header) {
	cacheControl := Private
	if p.shared {
		cacheControl = Shared
	}
	describe(h, cacheControl, joinerFor(p.request).Gzip)
	h.AddBytes("Content-Length", strconv.AppendInt(h.Buffer(), int64(len(p.Body)), 10))
}

// Release gives the page back, once its body has been sent.
func (p *Page) Release() {
	for i := range p.hits {
		p.hits[i].entry.Release()
	}
	clear(p.hits)
	clear(p.verdicts)
	p.gathered.Reset()
	*p = Page{Body: p.Body, hits: p.hits[:0], verdicts: p.verdicts[:0], gathered: p.gathered}
	pages.Put(p)
}

// reach says whether a page may include from a host, and whether that is another site's.
func reach(q *request.Request, host string) (allowed, foreign bool) {
	if host == q.Host {
		return true, false
	}
	site := q.Settings.Sites.NamedSite(host)
	return site != nil, site != q.Site
}

func joinerFor(q *request.Request) Joiner {
	return Joiner{Gzip: q.Site.Compress && q.Accepted[httpcache.Gzip] > 0}
}

func refOf(q *request.Request) Ref { return Ref{Host: q.Host, Target: q.Target} }

// fragmentOf begins a request for one of a page's fragments. Its fields are yet to be set.
func fragmentOf(q *request.Request, ref Ref) request.Request {
	return request.Request{
		Settings: q.Settings, Method: http.MethodGet, Scheme: q.Scheme, Host: ref.Host, Target: ref.Target,
		Client: q.Client, Rival: q.Rival, Protocol: q.Protocol, Began: q.Now, Now: q.Now,
		Included: true, Page: cmp.Or(q.Page, q.ID), PageSite: q.Placing().Site,
	}
}
