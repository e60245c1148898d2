package table

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// A Loader asks the origin for what may be stored. The client of q may have left.
type Loader func(q *request.Request) (*http.Response, error)

// Reader is what the edge does for one read.
type Reader interface {
	// Locate reports whether another edge holds the table, and has not been tried yet.
	Locate() bool
	// SayWorking comes before a wait for the origin.
	SayWorking()
}

// Writer is what the edge does for one write.
type Writer interface {
	// ReadBody fills p from the client's body.
	ReadBody(p []byte) error
	Locate() bool
	// AskHolder sends a request to the edge that Locate has found.
	AskHolder(req *http.Request) (*http.Response, error)
	// Forward sends the client's request to the origin, and Send another in its place.
	Forward() (*http.Response, error)
	Send(req *http.Request) (*http.Response, error)
}

// Answer is the response to a read.
type Answer struct {
	Status int
	Header http.Header
	// Body is nil if there is none. Length is that of a GET's.
	Body   fill.Body
	Length int64
	// Coding is the one to give the body on its way out.
	Coding httpcache.Coding

	// entry is the copy that it was made from.
	entry *store.Entry
}

var (
	// ErrElsewhere says that the edge which Locate has found should be asked, and not the origin.
	ErrElsewhere = errors.New("another edge holds the table")
	errNotHeld   = errors.New("no copy of the table will do")
)

// Read answers a GET or HEAD, or another edge's inquiry before a write, and notes the outcome in result.
func (t *Tables) Read(ctx context.Context, q *request.Request, result *request.Result, edge Reader) (Answer, error) {
	q.Page, q.PageSite = 0, 0 // A table has one holder, whichever page asks.
	if q.FromPeer && httpcache.Has(q.Fields, peer.TableVersionField) {
		result.Outcome, result.Cache = request.Bypass, httpcache.Status{}
		return Answer{Status: http.StatusNoContent, Header: http.Header{peer.TableVersionField: {strconv.FormatUint(t.version(q), 16)}}}, nil
	}
	read, err := ParseRead(q)
	if err != nil || !q.SpeaksForOthers() {
		return Answer{}, errNotHeld
	}
	a, outcome, err := t.answer(ctx, read, edge)
	if err != nil || outcome == request.Hit && !q.Servable(t.store, a.entry) {
		return a, cmp.Or(err, errNotHeld)
	}
	result.Outcome = outcome
	result.Cache = httpcache.Status{Forward: httpcache.ForwardURIMiss, Stored: outcome == request.Miss, Collapsed: outcome == request.Collapsed, Detail: "table"}
	if outcome == request.Hit {
		t.store.Touch(a.entry, 0)
		result.Cache = httpcache.Status{Hit: true, TTL: a.entry.FreshUntil.Sub(store.Now()), HasTTL: true, Detail: "table"}
	}
	if q.ForRegion() {
		request.DescribeForRegion(request.HeaderOf(a.Header), a.entry, store.Now().Sub(a.entry.Birth), true)
		return a, nil
	}
	q.SetBrowserTTL(request.HeaderOf(a.Header))
	// This Content-Range counts rows, and so does not stand in the way of a coding.
	coded := httpcache.Header{"Content-Type": a.Header["Content-Type"], "Cache-Control": a.Header["Cache-Control"]}
	if q.Site.Compress && a.Length >= store.MinCompressed && httpcache.Compressible(a.Status, coded) {
		if httpcache.AddVary(a.Header, "Accept-Encoding"); q.Method == http.MethodGet && !q.Demands.NoTransform {
			a.Coding = q.Accepted.Best()
		}
	}
	return a, nil
}

// answer uses this edge's copy, which it loads if it must and may.
func (t *Tables) answer(ctx context.Context, r *Read, edge Reader) (a Answer, outcome request.Outcome, err error) {
	c := t.stored(r.Key)
	if outcome, err = request.Hit, errNotHeld; c != nil && !c.isMarker() {
		a, err = r.respond(c)
	}
	// A load shows whether the origin sends as many rows as the table now has, and costs no more than this answer.
	switch {
	case !errors.Is(err, errNotHeld) && !errors.Is(err, errOutgrown):
	case edge.Locate():
		err = ErrElsewhere
	case !r.request.Demands.OnlyIfCached:
		edge.SayWorking()
		if c, outcome, err = t.await(ctx, r, c); err == nil {
			a, err = r.respond(c)
		}
	}
	if err == nil {
		err = t.grant(r, edge, a.Header)
	}
	return a, outcome, err
}

// Write has the origin do a write whose body has this size. It returns a change for Apply if there can be one.
// A negative size rules that out.
func (t *Tables) Write(q *request.Request, size int64, edge Writer) (resp *http.Response, change []byte, err error) {
	write, base := t.appliable(q, size, edge)
	if base == 0 || !t.store.Reserve(writeMemory) {
		resp, err = edge.Forward()
		return resp, nil, err
	}
	defer t.store.Release(writeMemory)
	body := make([]byte, size)
	if err := edge.ReadBody(body); err != nil {
		return nil, nil, err
	}
	return write.send(base, body, edge)
}

// appliable returns the version of the copy that the write can be applied to, or 0.
func (t *Tables) appliable(q *request.Request, size int64, edge Writer) (write *Write, base uint64) {
	if size < 0 || size > maxWriteBody {
		return nil, 0
	}
	q.Page, q.PageSite = 0, 0
	if write = ParseWrite(q); write == nil {
		return nil, 0
	}
	inquiry := write.inquiry()
	if base = t.version(inquiry); base != 0 || !edge.Locate() {
		return write, base
	}
	req := inquiry.Outgoing(inquiry.Target)
	req.Header.Set(peer.TableVersionField, "?")
	if resp, err := edge.AskHolder(req); err == nil {
		resp.Body.Close()
		base, _ = strconv.ParseUint(resp.Header.Get(peer.TableVersionField), 16, 64)
	}
	return write, base
}
