package esi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"maps"
	"net/http"
	"runtime/debug"
	"strings"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
)

// Cache has the fragments that are plain hits.
type Cache interface {
	// FindHit identifies a request, and returns the entry that answers it, retained, or nil. It counts nothing.
	FindHit(*request.Request) *store.Entry
	// CountHit records that the entry has answered the request.
	CountHit(*request.Request, *store.Entry)
}

// Client is who has asked for a page.
type Client interface {
	http.ResponseWriter
	Flush() error
	// Include answers a fragment's request as it would the client's. It returns the entry that it sent, if that was
	// stored already, and whether others may get the same. Like a handler, it panics with http.ErrAbortHandler if the
	// response breaks off.
	Include(context.Context, http.ResponseWriter, request.Request) (_ *store.Entry, cacheable bool)
}

// Assembler makes an edge's pages.
type Assembler struct {
	store  *store.Store
	cache  Cache
	room   room
	recent recent
}

// New returns an assembler that takes its memory from the store's, which has so many bytes.
func New(s *store.Store, memory int64, cache Cache) *Assembler {
	return &Assembler{
		store: s, cache: cache, room: room{store: s},
		recent: recent{store: s, seed: maphash.MakeSeed(), limit: memory / 8, byContent: lossy.New[*Document](int(min(memory>>16, 1<<14)))},
	}
}

// Send sends the page of a shell whose fields are in the client's header. Shared says that the shell is everyone's.
func (a *Assembler) Send(ctx context.Context, c Client, q *request.Request, shell *Document, status int, shared bool) error {
	h, page := request.HeaderOf(c.Header()), a.gather(q, shell, shared, true)
	if page != nil {
		defer page.Release()
		page.Describe(h)
	} else {
		describe(h, Private, joinerFor(q).Gzip)
	}
	if c.WriteHeader(status); q.Method == http.MethodHead {
		return nil
	}
	if page == nil {
		return a.stream(ctx, c, q, shell, joinerFor(q))
	}
	_, err := c.Write(page.Body)
	return err
}

// Relay sends the page of a response that may be a shell. If it neither sends a header nor fails, the response is no
// shell and can still be relayed. It replaces resp.Body with one that the caller must close too. Cacheable says
// that others may get the same.
func (a *Assembler) Relay(ctx context.Context, c Client, q *request.Request, resp *http.Response, cacheable bool) error {
	if q.Method == http.MethodHead {
		describe(request.HeaderOf(resp.Header), Private, false) // Without the body, there is no telling.
		return nil
	}
	fields, body := httpcache.Header(resp.Header), &buffer{room: &a.room}
	_, err := body.ReadFrom(resp.Body)
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(body, resp.Body), body}
	var shell *Document
	if err == nil && cacheable {
		shell, err = a.recent.document(bodyOf(fields, body.bytes), Shell)
	} else if err == nil {
		shell, err = bodyOf(fields, body.bytes).Document(Shell)
	}
	switch {
	case errors.Is(err, errNoMemory) && !announced(fields):
		return a.relayUnbuffered(ctx, c, q, resp)
	case errors.Is(err, ErrTooLarge) && !announced(fields):
		return nil
	case err != nil || !shell.HasMarkup():
		return err
	}
	maps.Copy(c.Header(), resp.Header)
	return a.Send(ctx, c, q, shell, resp.StatusCode, false)
}

// relayUnbuffered streams HTML that there is no memory to read whole. Most has no markup, but its header must leave
// before that is known, and so is a page's. Only what follows the first markup has to be held.
func (a *Assembler) relayUnbuffered(ctx context.Context, c Client, q *request.Request, resp *http.Response) error {
	coding := httpcache.ParseCoding(resp.Header.Get("Content-Encoding"))
	if coding == httpcache.OtherCoding || resp.ContentLength == 0 {
		return nil
	}
	plain, err := compression.Decode(resp.Body, coding)
	if err != nil {
		return err
	}
	defer plain.Close()
	maps.Copy(c.Header(), resp.Header)
	describe(request.HeaderOf(c.Header()), Private, false)
	c.WriteHeader(resp.StatusCode)
	rest, err := CopyText(c, plain)
	if rest == nil {
		return err
	}
	tail := buffer{room: &a.room}
	defer tail.Close()
	if _, err := tail.ReadFrom(rest); err != nil {
		return err
	}
	shell, err := Parse(tail.bytes)
	if err != nil {
		return err
	}
	return a.stream(ctx, c, q, shell, Joiner{})
}

// stream sends the body of a page as its fragments come.
func (a *Assembler) stream(ctx context.Context, c Client, q *request.Request, shell *Document, joiner Joiner) error {
	var held atomic.Int64
	defer func() { a.room.release(held.Load()) }()
	return Stream(ctx, c, joiner, shell, refOf(q), func(ctx context.Context, ref Ref) (*Document, error) {
		d, err := a.fetch(ctx, c, q, ref)
		if err != nil || !a.room.reserve(d.Footprint()) {
			return nil, cmp.Or(err, errNoMemory)
		}
		held.Add(d.Footprint())
		return d, nil
	})
}

// fetch runs beside the page's other fetches.
func (a *Assembler) fetch(ctx context.Context, c Client, page *request.Request, ref Ref) (_ *Document, err error) {
	w := &recorder{buffer: buffer{room: &a.room}, header: http.Header{}}
	defer w.Close()
	defer func() {
		if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // net/http compares it in the same way
			err = cmp.Or(w.err, errors.New("it broke off"))
		} else if cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
		if path, _, _ := strings.Cut(ref.Target, "?"); err != nil {
			err = fmt.Errorf("including %s%s: %w", ref.Host, path, err)
		}
	}()
	allowed, foreign := reach(page, ref.Host)
	if !allowed {
		return nil, errors.New("no site lists that host")
	}
	q := fragmentOf(page, ref)
	q.Fields, q.Began = httpcache.Header(inherit(page.Header(), foreign)), store.Now()
	q.Now = q.Began
	entry, cacheable := c.Include(ctx, w, q)
	body := bodyOf(httpcache.Header(w.header), w.bytes)
	switch {
	case w.status/100 != 2:
		return nil, fmt.Errorf("its status is %d", w.status)
	case entry != nil && body.Parse == mayHaveMarkup(entry.Head): // A rule may have set another type.
		if d := parsed(entry, Fragment); d != nil {
			return d, nil
		}
		return a.parse(entry, body, Fragment, q.Page)
	case cacheable:
		return a.recent.document(body, Fragment)
	}
	return body.Document(Fragment)
}
