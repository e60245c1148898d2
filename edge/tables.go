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

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/table"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// A tableCall is an exchange whose rule has a table.
type tableCall struct{ *exchange }

func (c tableCall) tableRequest() table.Request {
	c.Page, c.PageSite = 0, 0 // A table has one holder, whichever page asks.
	return table.Request{Rule: c.Rule, Method: c.Method, Host: c.Host, Target: c.Target, Partition: c.Partition, Header: c.r.Header}
}

// tableOrigin does not refer to the exchange, since a load may outlast it.
func (c tableCall) tableOrigin() table.Origin {
	e, template := c.edge, c.Request
	return func(ctx context.Context, method, target string, header http.Header) (*http.Response, error) {
		claim := e.cluster.Claim(template.Name, true)
		defer claim.End()
		if !claim.Share() {
			return nil, errPromised
		}
		q := template
		q.Method, q.Target, q.Fields, q.Client = method, target, httpcache.Header(header), ""
		return e.askUpstream(ctx, &q, q.OriginRequest(), nil)
	}
}

// locateTable sets c.holder if another edge holds the table, and has not been tried yet.
func (c tableCall) locateTable() (remote bool) {
	if !c.FromPeer && !c.located {
		c.located = true
		c.holder, remote = c.edge.cluster.Locate(c.r.Context(), c.Placing())
	}
	return remote
}

func (c tableCall) hopToTable() step {
	resp, err := c.askHolder()
	if err != nil {
		if c.holderFailed(err) == nil {
			return nil
		}
		return query
	}
	c.Outcome, c.Cache = request.Peer, httpcache.Status{Forward: httpcache.ForwardURIMiss, Detail: "peer"}
	return c.relay(resp)
}

// passQuery stores nothing, because a write could not find a response under its query.
func (c tableCall) passQuery() step {
	if c.Demands.OnlyIfCached {
		return c.refuse(errNotCached)
	}
	c.SayWorking()
	c.Outcome, c.Cache = request.Pass, httpcache.Status{Forward: httpcache.ForwardBypass}
	resp, err := c.forward()
	if err != nil {
		return c.originFailed(err)
	}
	return c.answerAlone(resp)
}

func (c tableCall) sendTableAnswer(a table.Answer) step {
	switch a.Source {
	case table.FromCopy:
		c.edge.store.Touch(a.Copy, 0)
		c.Outcome, c.Cache = request.Hit, httpcache.Status{Hit: true, TTL: a.Copy.FreshUntil.Sub(store.Now()), HasTTL: true}
	case table.FromOwnLoad:
		c.Outcome, c.Cache = request.Miss, httpcache.Status{Forward: httpcache.ForwardURIMiss, Stored: true}
	case table.FromOtherLoad:
		c.Outcome, c.Cache = request.Collapsed, httpcache.Status{Forward: httpcache.ForwardURIMiss, Collapsed: true}
	}
	c.Cache.Detail = "table"
	h := c.w.Header()
	maps.Copy(h, a.Header)
	c.SetBrowserTTL(h)
	var w fill.Writer = c
	var finish func() error
	// This Content-Range counts rows, and so does not stand in the way of a coding.
	coded := httpcache.Header{"Content-Type": h["Content-Type"], "Cache-Control": h["Cache-Control"]}
	if c.Site.Compress && a.Length >= store.MinCompressed && httpcache.Compressible(a.Status, coded) {
		httpcache.AddVary(h, "Accept-Encoding")
		if coding := c.Accepted.Best(); coding != httpcache.Identity && c.Method == http.MethodGet && !c.Demands.NoTransform {
			if stream := c.edge.codec.Stream(c, coding); stream != nil {
				defer stream.Release()
				store.SetCoding(h, coding, -1)
				w, finish = stream, stream.Finish
			}
		}
	}
	c.sendHeader(a.Status, nil)
	return c.ended(fill.Relay(w, a.Body, a.Length), finish)
}

// writeTable is forwardWrite for a table. The rows that the origin returns go to every edge with the purge.
func (c tableCall) writeTable() (resp *http.Response, err error) {
	var change []byte
	update := c.Rule.UpdateOnWrite && rand.Float64() < c.Rule.UpdateProbability
	if write, base := c.appliableWrite(update); base != 0 && c.edge.store.Reserve(table.WriteMemory) {
		defer c.edge.store.Release(table.WriteMemory)
		body := make([]byte, c.r.ContentLength)
		if _, err := io.ReadFull(c.r.Body, body); err != nil {
			return nil, fmt.Errorf("%w: %w", origin.ErrRequestBody, err)
		}
		resp, change, err = write.Send(base, body, func(target string, fields http.Header) (*http.Response, error) {
			q := c.Request
			q.Target = target
			req := q.OriginRequest()
			maps.Copy(req.Header, fields)
			if delete(req.Header, "Expect"); len(body) > 0 {
				req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
			}
			return c.awaitVerdict(req)
		})
	} else {
		resp, err = c.forward()
	}
	after := aftermath{&c.attempt}
	if !c.mayHaveWritten(resp, err) {
		c.edge.cluster.Invalidate(context.WithoutCancel(c.r.Context()), after.namedGroups(resp)...)
		return resp, err
	}
	c.edge.cluster.InvalidateTable(context.WithoutCancel(c.r.Context()), change, after.obsoleted(resp, update && err == nil)...)
	fate := copiesDiscarded
	if change != nil {
		fate = copiesChanged
	}
	c.edge.metrics.writes.WithLabelValues(fate).Inc()
	return resp, err
}

// appliableWrite returns the version of the copy that the write can be applied to, or 0.
func (c tableCall) appliableWrite(update bool) (_ *table.Write, base uint64) {
	small := c.r.ContentLength >= 0 && c.r.ContentLength <= table.MaxWriteBody && len(c.r.Trailer) == 0
	if !update || !small || slices.ContainsFunc(c.Rule.DependentURLs, func(url string) bool { return c.resolve(url) == c.Name }) {
		return nil, 0
	}
	write := table.ParseWrite(c.tableRequest())
	if write == nil {
		return nil, 0
	}
	inquiry := write.Inquiry()
	if base = c.edge.tables.Version(inquiry); base != 0 || !c.locateTable() {
		return write, base
	}
	q := c.Request
	q.Method, q.Fields = inquiry.Method, httpcache.Header(inquiry.Header)
	req := q.Outgoing(inquiry.Target)
	req.Header.Set(peer.TableVersionField, "?")
	resp, err := c.edge.peers.Forward(c.r.Context(), c.holder.Addr, req, peer.Hop{Scheme: c.Scheme, Client: c.Client}, func(int, http.Header) {})
	if err != nil {
		if c.r.Context().Err() == nil {
			c.holderFailed(err)
		}
		return nil, 0
	}
	resp.Body.Close()
	base, _ = strconv.ParseUint(resp.Header.Get(peer.TableVersionField), 16, 64)
	return write, base
}

func (c tableCall) sendTableVersion() step {
	c.Outcome, c.Cache = request.Bypass, httpcache.Status{}
	c.w.Header().Set(peer.TableVersionField, strconv.FormatUint(c.edge.tables.Version(c.tableRequest()), 16))
	c.sendHeader(http.StatusNoContent, nil)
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
