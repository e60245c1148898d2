package table

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net/http"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// A Loader asks the origin for what may be stored. The client of q may have left.
type Loader func(ctx context.Context, q *request.Request, req *http.Request) (*http.Response, error)

// Edge is what the edge does for one call.
type Edge interface {
	// SayWorking comes before a wait for the origin.
	SayWorking()
	// Locate reports whether another edge holds the table, and has not been tried yet.
	Locate() bool
	// AskHolder sends a request to the edge that Locate has found.
	AskHolder(req *http.Request) (*http.Response, error)
}

// A Call is a client's request under a rule with table.
type Call struct {
	Tables  *Tables
	Request *request.Request
	Edge    Edge
	// Elsewhere is set if Read has failed because another edge holds the table.
	Elsewhere bool
}

func (c *Call) request() Request {
	q := c.Request
	q.Page, q.PageSite = 0, 0 // A table has one holder, whichever page asks.
	return Request{Rule: q.Rule, Method: q.Method, Host: q.Host, Target: q.Target, Partition: q.Partition, Header: q.Header()}
}

// origin does not refer to the call, since a load may outlast it.
func (c *Call) origin() Origin {
	load, template := c.Tables.loader, *c.Request
	return func(ctx context.Context, method, target string, header http.Header) (*http.Response, error) {
		q := template
		q.Method, q.Target, q.Fields, q.Client = method, target, httpcache.Header(header), ""
		return load(ctx, &q, q.OriginRequest())
	}
}

func (c *Call) mayLoad() bool {
	c.Elsewhere = c.Edge.Locate()
	return !c.Elsewhere && !c.Request.Demands.OnlyIfCached
}

// Read answers a GET or HEAD, or another edge's inquiry before a write, and notes the outcome in result.
func (c *Call) Read(ctx context.Context, result *request.Result) (a Answer, answered bool) {
	t, q := c.Tables, c.Request
	if q.FromPeer && httpcache.Has(q.Fields, peer.TableVersionField) {
		result.Outcome, result.Cache = request.Bypass, httpcache.Status{}
		version := strconv.FormatUint(t.version(c.request()), 16)
		return Answer{Status: http.StatusNoContent, Header: http.Header{peer.TableVersionField: {version}}}, true
	}
	read, err := ParseRead(c.request())
	if err != nil || !q.SpeaksForOthers() {
		return a, false
	}
	if a, err = t.answer(ctx, read, c); err != nil || a.source == fromCopy && !q.Servable(t.store, a.entry) {
		return a, false
	}
	switch a.source {
	case fromCopy:
		t.store.Touch(a.entry, 0)
		result.Outcome, result.Cache = request.Hit, httpcache.Status{Hit: true, TTL: a.entry.FreshUntil.Sub(store.Now()), HasTTL: true}
	case fromOwnLoad:
		result.Outcome, result.Cache = request.Miss, httpcache.Status{Forward: httpcache.ForwardURIMiss, Stored: true}
	case fromOtherLoad:
		result.Outcome, result.Cache = request.Collapsed, httpcache.Status{Forward: httpcache.ForwardURIMiss, Collapsed: true}
	}
	result.Cache.Detail = "table"
	q.SetBrowserTTL(request.HeaderOf(a.Header))
	// This Content-Range counts rows, and so does not stand in the way of a coding.
	coded := httpcache.Header{"Content-Type": a.Header["Content-Type"], "Cache-Control": a.Header["Cache-Control"]}
	if q.Site.Compress && a.Length >= store.MinCompressed && httpcache.Compressible(a.Status, coded) {
		if httpcache.AddVary(a.Header, "Accept-Encoding"); q.Method == http.MethodGet && !q.Demands.NoTransform {
			a.Coding = q.Accepted.Best()
		}
	}
	return a, true
}

// Writer is how a write reaches the origin.
type Writer interface {
	// ReadBody fills p from the client's body.
	ReadBody(p []byte) error
	// Forward sends the client's request as it came, and Send another in its place.
	Forward() (*http.Response, error)
	Send(req *http.Request) (*http.Response, error)
}

// Write has the origin do a write whose body has this size. It returns a change for Tables.Apply if there can be one.
// A negative size rules that out.
func (c *Call) Write(w Writer, size int64) (resp *http.Response, change []byte, err error) {
	write, base := c.appliable(size)
	if base == 0 || !c.Tables.store.Reserve(writeMemory) {
		resp, err = w.Forward()
		return resp, nil, err
	}
	defer c.Tables.store.Release(writeMemory)
	body := make([]byte, size)
	if err := w.ReadBody(body); err != nil {
		return nil, nil, err
	}
	return write.send(base, body, func(target string, fields http.Header) (*http.Response, error) {
		q := *c.Request
		q.Target = target
		req := q.OriginRequest()
		maps.Copy(req.Header, fields)
		if delete(req.Header, "Expect"); size > 0 {
			req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), size
		}
		return w.Send(req)
	})
}

// appliable returns the version of the copy that the write can be applied to, or 0.
func (c *Call) appliable(size int64) (write *Write, base uint64) {
	if size < 0 || size > maxWriteBody {
		return nil, 0
	}
	if write = ParseWrite(c.request()); write == nil {
		return nil, 0
	}
	inquiry := write.inquiry()
	if base = c.Tables.version(inquiry); base != 0 || !c.Edge.Locate() {
		return write, base
	}
	q := *c.Request
	q.Method, q.Fields = inquiry.Method, httpcache.Header(inquiry.Header)
	req := q.Outgoing(inquiry.Target)
	req.Header.Set(peer.TableVersionField, "?")
	if resp, err := c.Edge.AskHolder(req); err == nil {
		resp.Body.Close()
		base, _ = strconv.ParseUint(resp.Header.Get(peer.TableVersionField), 16, 64)
	}
	return write, base
}
