package edge

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cached"
	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/origin"
	"github.com/covey-cdn/covey/edge/internal/peer"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/edge/internal/table"
)

func (x *exchange) tableRequest() table.Request {
	x.Page, x.PageSite = 0, 0 // A table has one holder, whichever page asks.
	return table.Request{Rule: x.Rule, Method: x.Method, Host: x.Host, Target: x.Target, Partition: x.Partition, Header: x.r.Header}
}

// tableOrigin does not refer to the exchange, since a load may outlast it.
func (x *exchange) tableOrigin() table.Origin {
	e, template := x.edge, x.Request
	return func(ctx context.Context, method, target string, header http.Header) (*http.Response, error) {
		q := template
		q.Method, q.Target, q.Fields, q.Client = method, target, httpcache.Header(header), ""
		return e.askOrigin(ctx, &q, q.OriginRequest())
	}
}

// locateTable sets x.holder if another edge holds the table, and has not been tried yet.
func (x *exchange) locateTable() (remote bool) {
	if !x.FromPeer && !x.located {
		x.located = true
		x.holder, remote = x.edge.cluster.Locate(x.r.Context(), x.Placing())
	}
	return remote
}

func (x *exchange) hopToTable() step {
	resp, err := x.askHolder()
	if err != nil {
		if x.holderFailed(err) == nil {
			return nil
		}
		return query
	}
	x.Outcome, x.Cache = request.Peer, httpcache.Status{Forward: httpcache.ForwardURIMiss, Detail: "peer"}
	return x.relay(resp)
}

// passQuery stores nothing, because a write could not find a response under its query.
func (x *exchange) passQuery() step {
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

func (x *exchange) sendTableAnswer(a table.Answer) step {
	switch a.Source {
	case table.FromCopy:
		x.edge.store.Touch(a.Copy, 0)
		x.Outcome, x.Cache = request.Hit, httpcache.Status{Hit: true, TTL: a.Copy.FreshUntil.Sub(store.Now()), HasTTL: true}
	case table.FromOwnLoad:
		x.Outcome, x.Cache = request.Miss, httpcache.Status{Forward: httpcache.ForwardURIMiss, Stored: true}
	case table.FromOtherLoad:
		x.Outcome, x.Cache = request.Collapsed, httpcache.Status{Forward: httpcache.ForwardURIMiss, Collapsed: true}
	}
	x.Cache.Detail = "table"
	h := x.w.Header()
	maps.Copy(h, a.Header)
	x.SetBrowserTTL(h)
	var w fill.Writer = x
	var finish func() error
	// This Content-Range counts rows, and so does not stand in the way of a coding.
	coded := httpcache.Header{"Content-Type": h["Content-Type"], "Cache-Control": h["Cache-Control"]}
	if x.Site.Compress && a.Length >= cached.MinCompressed && httpcache.Compressible(a.Status, coded) {
		httpcache.AddVary(h, "Accept-Encoding")
		if coding := x.Accepted.Best(); coding != httpcache.Identity && x.Method == http.MethodGet && !x.Demands.NoTransform {
			if stream := x.edge.codec.Stream(x, coding); stream != nil {
				defer stream.Release()
				cached.SetCoding(h, coding, -1)
				w, finish = stream, stream.Finish
			}
		}
	}
	x.sendHeader(a.Status, nil)
	return x.ended(fill.Relay(w, a.Body, a.Length), finish)
}

// writeTable is forwardWrite for a table. The rows that the origin returns go to every edge with the purge.
func (x *exchange) writeTable() (resp *http.Response, err error) {
	var change []byte
	update := x.Rule.UpdateOnWrite && rand.Float64() < x.Rule.UpdateProbability
	if write, base := x.appliableWrite(update); base != 0 && x.edge.store.Reserve(table.WriteMemory) {
		defer x.edge.store.Release(table.WriteMemory)
		body := make([]byte, x.r.ContentLength)
		if _, err := io.ReadFull(x.r.Body, body); err != nil {
			return nil, fmt.Errorf("%w: %w", origin.ErrRequestBody, err)
		}
		resp, change, err = write.Send(base, body, func(target string, fields http.Header) (*http.Response, error) {
			q := x.Request
			q.Target = target
			req := q.OriginRequest()
			maps.Copy(req.Header, fields)
			if delete(req.Header, "Expect"); len(body) > 0 {
				req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
			}
			return x.askOrigin(x.r.Context(), req)
		})
	} else {
		resp, err = x.forward()
	}
	if !x.mayHaveWritten(resp, err) {
		x.edge.cluster.Invalidate(context.WithoutCancel(x.r.Context()), x.namedGroups(resp)...)
		return resp, err
	}
	x.edge.cluster.InvalidateTable(context.WithoutCancel(x.r.Context()), change, x.obsoleted(resp, update && err == nil)...)
	fate := copiesDiscarded
	if change != nil {
		fate = copiesChanged
	}
	x.edge.metrics.writes.WithLabelValues(fate).Inc()
	return resp, err
}

// appliableWrite returns the version of the copy that the write can be applied to, or 0.
func (x *exchange) appliableWrite(update bool) (_ *table.Write, base uint64) {
	small := x.r.ContentLength >= 0 && x.r.ContentLength <= table.MaxWriteBody && len(x.r.Trailer) == 0
	if !update || !small || slices.ContainsFunc(x.Rule.DependentURLs, func(url string) bool { return x.resolve(url) == x.Name }) {
		return nil, 0
	}
	write := table.ParseWrite(x.tableRequest())
	if write == nil {
		return nil, 0
	}
	inquiry := write.Inquiry()
	if base = x.edge.tables.Version(inquiry); base != 0 || !x.locateTable() {
		return write, base
	}
	q := x.Request
	q.Method, q.Fields = inquiry.Method, httpcache.Header(inquiry.Header)
	req := q.Outgoing(inquiry.Target)
	req.Header.Set(peer.TableVersionField, "?")
	resp, err := x.edge.peers.Forward(x.r.Context(), x.holder.Addr, req, peer.Hop{Scheme: x.Scheme, Client: x.Client}, func(int, http.Header) {})
	if err != nil {
		if x.r.Context().Err() == nil {
			x.holderFailed(err)
		}
		return nil, 0
	}
	resp.Body.Close()
	base, _ = strconv.ParseUint(resp.Header.Get(peer.TableVersionField), 16, 64)
	return write, base
}

func (x *exchange) sendTableVersion() step {
	x.Outcome, x.Cache = request.Bypass, httpcache.Status{}
	x.w.Header().Set(peer.TableVersionField, strconv.FormatUint(x.edge.tables.Version(x.tableRequest()), 16))
	x.sendHeader(http.StatusNoContent, nil)
	return nil
}

// explainQuery tells what this edge would do with a URL under a rule with table, or returns "".
func (e *Edge) explainQuery(name string) string {
	slash := max(strings.IndexByte(name, '/'), 0)
	host, target := name[:slash], name[slash:]
	site := e.settings.Load().Sites.Site(host)
	if site == nil {
		return ""
	}
	if rule, _ := request.ApplyRule(site, target); rule.Table != "" {
		return e.tables.Explain(table.Request{Rule: rule, Method: http.MethodGet, Host: host, Target: target})
	}
	return ""
}
