package edge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// reach says whether a page may include from a host, and whether that is another site's.
func reach(q *request.Request, host string) (allowed, foreign bool) {
	if host == q.Host {
		return true, false
	}
	site := q.Settings.Sites.NamedSite(host)
	return site != nil, site != q.Site
}

// isForEveryone is false for an entry that was chosen or guarded by who is asking, or forbids sharing downstream.
func isForEveryone(q *request.Request, entry *store.Entry) bool {
	partition, selector := store.SplitVariant(entry.Variant)
	return partition == q.Scheme && selector == "" && !httpcache.ForbidsSharing(entry.Head) && !q.Routes.Restricts(q.Target)
}

// maxGathered is the largest page that is put together in a buffer. No budget counts those, so they are small.
const maxGathered = 256 << 10

// A shelf makes a page of fragments that are all plain hits, without allocating.
type shelf struct {
	edge     *Edge
	page     *request.Request
	fields   [2]esi.Inherited // for the page's own site, and for others
	hits     []fragmentHit
	gathered esi.Gathered
	shared   bool
	body     []byte
}

type fragmentHit struct {
	request.Request
	entry *store.Entry
}

var shelves = sync.Pool{New: func() any { return new(shelf) }}

// gather reports false, and has counted nothing, unless s.body is the whole page.
func (s *shelf) gather(e *Edge, page *request.Request, shell *esi.Document, shared bool, joiner esi.Joiner) bool {
	s.edge, s.page, s.shared = e, page, shared
	s.fields = [2]esi.Inherited{{Page: page.Fields}, {Page: page.Fields, Foreign: true}}
	if !s.gathered.Gather(shell, refOf(page), s) || s.gathered.Size > maxGathered || !s.admit() {
		return false
	}
	for i := range s.hits {
		hit, r := &s.hits[i], request.Result{Status: int(s.hits[i].entry.Status), Sent: s.hits[i].entry.TotalSize}
		e.countHit(&hit.Request, &r, hit.entry)
		e.observe(&hit.Request, &r)
	}
	s.body = joiner.AppendAll(s.body[:0], s.gathered.Texts)
	return true
}

// admit is the guard step of path.go, for all fragments or none.
func (s *shelf) admit() bool {
	for i := range s.hits {
		if !s.hits[i].Admit() {
			for j := range i {
				s.hits[j].Routes.Refund(&s.hits[j].Verdict)
			}
			return false
		}
	}
	return true
}

// AtHand is the admit and dispatch steps of path.go, for a fragment.
func (s *shelf) AtHand(ref esi.Ref) *esi.Document {
	allowed, foreign := reach(s.page, ref.Host)
	s.hits = append(s.hits, fragmentHit{Request: fragmentOf(s.page, ref)})
	hit, e := &s.hits[len(s.hits)-1], s.edge
	if hit.Fields = &s.fields[0]; foreign {
		hit.Fields = &s.fields[1]
	}
	if !allowed || e.identify(&hit.Request) != nil || hit.Bypass() != "" {
		return nil
	}
	if hit.entry, _ = e.findHit(&hit.Request); hit.entry == nil || hit.entry.Status/100 != 2 {
		return nil
	}
	s.shared = s.shared && isForEveryone(&hit.Request, hit.entry)
	return e.parsed.Recent(bodyOf(hit.entry), esi.Fragment)
}

func (s *shelf) cacheControl() string {
	if s.shared {
		return esi.Shared
	}
	return esi.Private
}

// Release gives the shelf back, once its body has been sent.
func (s *shelf) Release() {
	for i := range s.hits {
		s.hits[i].entry.Release()
	}
	clear(s.hits)
	s.gathered.Reset()
	*s = shelf{hits: s.hits[:0], gathered: s.gathered, body: s.body}
	shelves.Put(s)
}

// fetchFragment takes a fragment through all the steps of path.go. It runs beside the page's other fetches.
func (a assembly) fetchFragment(ctx context.Context, ref esi.Ref) (_ *esi.Document, err error) {
	w := &esi.Recorder{Buffer: esi.Buffer{Budget: &a.edge.assembling}}
	defer w.Release()
	defer func() {
		if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // net/http compares it in the same way
			err = cmp.Or(w.Err(), errors.New("it broke off"))
		} else if cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
		if path, _, _ := strings.Cut(ref.Target, "?"); err != nil {
			err = fmt.Errorf("including %s%s: %w", ref.Host, path, err)
		}
	}()
	allowed, foreign := reach(&a.Request, ref.Host)
	if !allowed {
		return nil, errors.New("no site lists that host")
	}
	header := esi.Inherit(a.r.Header, foreign)
	r := (&http.Request{Method: http.MethodGet, Header: header, RemoteAddr: a.r.RemoteAddr}).WithContext(ctx)
	f := a.edge.exchangeFor(w, r, fragmentOf(&a.Request, ref))
	f.Fields, f.Began = httpcache.Header(header), store.Now()
	f.Now = f.Began
	f.run()
	body, err := w.Body()
	if err != nil {
		return nil, err
	}
	return assembly{f}.document(body, esi.Fragment, httpcache.Header(w.Header()))
}
