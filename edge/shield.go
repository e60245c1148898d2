package edge

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/cluster/shield"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// This file joins package shield to the steps, in the region that asks and in the one that answers.

var (
	errBehind    = &failure{http.StatusServiceUnavailable, shield.RefusedBehind, "this edge lacks a purge that the asking region has had"}
	errNotShield = &failure{http.StatusMisdirectedRequest, "not-shield", "another region is this site's shield"}

	errNotShared     = errors.New("the origin's response may be for this client alone")
	errRegionResumes = errors.New("the rest is left to the region that asked")
)

// shieldSide is the edge as package shield sees it.
type shieldSide struct{ *Edge }

func (e shieldSide) start() {
	if e.shields != nil {
		e.pages.UseShields(e.shields, e.keep)
		e.shields.Start(e.cluster, func(w http.ResponseWriter, r *http.Request) { e.handle(w, r, fromRegion) })
	}
}

// takes reports whether a request is to go by its site's shield. What a table needs besides its rows has another name.
func (e shieldSide) takes(q *request.Request, req *http.Request) bool {
	if !e.shields.Remote(q.Site.Shield) || q.ForRegion() || req.Method != http.MethodGet {
		return false
	}
	_, keyed := request.ApplyRule(q.Site, q.Target)
	return keyed == q.KeyedTarget()
}

// ask returns neither a response nor an error if the shield is bypassed.
func (e shieldSide) ask(ctx context.Context, q *request.Request, req *http.Request, waiting *downstream) (*http.Response, error) {
	asker := *q // The body may outlast the request, and its fields.
	asker.Fields = httpcache.Header(req.Header)
	f := &shield.Fetch{
		Shield: q.Site.Shield, Name: q.Name, Request: request.ForShield(req), MaxAge: q.MaxAge,
		Hop: peer.Hop{Scheme: q.Scheme, Client: q.Client, Page: q.Page},
		Resume: func(ctx context.Context, began *http.Response, shared bool, taken fill.Prefix) (io.ReadCloser, error) {
			r := resumption{began.StatusCode, httpcache.Header(began.Header), began.ContentLength, taken}
			return e.resume(ctx, &asker, req.Clone(ctx), r, shared)
		},
	}
	if waiting != nil {
		interim := waiting.openInterim()
		defer interim.close()
		f.Interim = interim.send
	}
	resp, report, err := e.shields.Fetch(ctx, f)
	if waiting != nil {
		r := waiting.result
		if r.ShieldOutcome, r.ShieldMembers = string(report.Outcome), report.CacheStatus; report.Outcome.Answered() {
			r.Upstream.Shield = request.Part{Name: f.Shield, Outcome: r.Upstream.ReadAccount(report.Account, report.CacheStatus)}
		}
	}
	return resp, err
}

// resume gets the rest of a shield's body from the origin. A shared one is stored whatever credentials this request has,
// but the origin sees them, and one user's page may well begin as everyone's does.
func (e shieldSide) resume(ctx context.Context, q *request.Request, req *http.Request, r resumption, shared bool) (io.ReadCloser, error) {
	return r.ask(ctx, req, func(ctx context.Context, req *http.Request) (*http.Response, error) {
		sent := store.Now()
		resp, err := e.askOrigin(ctx, q, req, nil)
		if err != nil || !shared {
			return resp, err
		}
		a := request.AnswerOf(resp, sent)
		if a.Status == http.StatusPartialContent {
			a.Status = http.StatusOK
		}
		before, _ := httpcache.VaryNames(r.began)
		now, _ := httpcache.VaryNames(httpcache.Header(a.Header))
		if q.Judge(a); a.Terms.Refusal != "" || now != before {
			resp.Body.Close()
			return nil, errNotShared
		}
		return resp, nil
	})
}

// meetTerms lets another region's request go on once this edge has every purge that its sender had. Until then, any copy
// or fill here may be one that the sender has purged.
func meetTerms(x *exchange) step {
	if x.edge.shields.Remote(x.Site.Shield) {
		// Two regions that took each other for the shield would wait for each other's fills.
		return x.refuse(errNotShield)
	}
	terms := shield.TermsOf(x.Terms)
	if !x.edge.cluster.CatchUp(x.Context(), terms.Position) {
		return x.refuse(errBehind)
	}
	x.Now, x.Demands = store.Now(), x.Demands.Within(time.Duration(terms.MinFreshNanos), time.Duration(terms.MaxAgeNanos))
	return guard
}

// tellFailure has another region treat the origin's failure as its own, or try for itself if the origin never had the
// request or this edge is stopping.
func (x *exchange) tellFailure(err error) {
	how := peer.OriginBroken
	if origin.NeverSent(err) || x.edge.life.Err() != nil {
		how = peer.OriginUnreachable
	} else if origin.IsTimeout(err) {
		how = peer.OriginTimeout
	}
	x.w.Header().Set(peer.FailedField, how)
}
