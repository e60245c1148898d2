package edge

import (
	"errors"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/sliced"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// failure is a response of the edge's own. It names no origin, and repeats nothing that a stranger sent.
type failure struct {
	status int
	detail string // for Cache-Status
	text   string
}

var (
	errBadTarget     = &failure{http.StatusBadRequest, "bad-request", "the request's host or target is malformed"}
	errBadBody       = &failure{http.StatusBadRequest, "bad-request", "the request's body broke off"}
	errSlowBody      = &failure{http.StatusRequestTimeout, "client-timeout", "the request's body stalled (client_timeout)"}
	errConnect       = &failure{http.StatusNotImplemented, "connect", "this server is not a proxy"}
	errURLTooLong    = &failure{http.StatusRequestURITooLong, "url-length", "the URL is too long (max_url_length)"}
	errUnknownHost   = &failure{http.StatusMisdirectedRequest, "unknown-host", "no site is configured for this host"}
	errLoop          = &failure{http.StatusLoopDetected, "loop", "the origin leads back to this cache"}
	errNotCached     = &failure{http.StatusGatewayTimeout, "only-if-cached", "no stored response will do"}
	errTooManyFills  = &failure{http.StatusServiceUnavailable, "max-fills", "too many origin fetches are under way (max_fills)"}
	errOriginFailed  = &failure{http.StatusBadGateway, "origin-failed", "the origin could not be reached, or gave no valid response"}
	errOriginTimeout = &failure{http.StatusGatewayTimeout, "origin-timeout", "the origin did not answer in time"}
)

func (x *exchange) refuse(f *failure) step {
	x.Outcome = request.Refused
	if x.FromPeer && f != errNotCached {
		x.w.Header().Set(peer.RefusedField, f.detail)
	}
	return x.sendFailure(f)
}

func (x *exchange) sendFailure(f *failure) step {
	text := strconv.Itoa(f.status) + " " + http.StatusText(f.status) + ": " + f.text + "\n"
	h := x.w.Header()
	h.Set("Content-Type", "text/plain; charset=utf-8")
	if outage := f == errOriginFailed || f == errOriginTimeout || f == errTooManyFills; outage && x.Routes.ErrorPage != nil {
		text = x.Routes.ErrorPage.Body
		h.Set("Content-Type", x.Routes.ErrorPage.ContentType)
	}
	h.Set("Content-Length", strconv.Itoa(len(text)))
	h.Set("Cache-Control", "no-store")
	if f == errTooManyFills {
		h.Set("Retry-After", "1")
	}
	x.Cache = httpcache.Status{Forward: x.Cache.Forward, Collapsed: x.Cache.Collapsed, Detail: f.detail}
	x.sendHeader(f.status)
	if x.Method != http.MethodHead {
		_, _ = io.WriteString(x, text)
	}
	return nil
}

// originFailed answers a request for which the origin gave no response.
func (x *exchange) originFailed(err error) step {
	switch {
	case errors.Is(err, origin.ErrRequestBody) && errors.Is(err, os.ErrDeadlineExceeded):
		return x.refuse(errSlowBody)
	case x.r.Context().Err() != nil:
		return x.abort(err)
	case errors.Is(err, origin.ErrRequestBody):
		return x.refuse(errBadBody)
	}
	if !x.Cache.Collapsed {
		x.logFailure("origin request failed", err)
	}
	switch {
	case x.standIn(0):
		return deliver
	case errors.Is(err, fill.ErrTooMany):
		return x.refuse(errTooManyFills)
	}
	if x.Outcome = request.Failed; x.ForRegion() {
		x.tellFailure(err)
	}
	if origin.IsTimeout(err) {
		return x.sendFailure(errOriginTimeout)
	}
	return x.sendFailure(errOriginFailed)
}

// undeliverable carries on with a request whose response failed it before the header was sent.
func (x *exchange) undeliverable(why httpcache.Forward, err error) step {
	x.entry, x.own, x.Cache = nil, nil, httpcache.Status{Forward: why}
	switch {
	case errors.Is(err, sliced.ErrChanged):
		return lookup
	case x.Demands.OnlyIfCached:
		return x.refuse(errNotCached)
	case errors.Is(err, store.ErrUnusable), errors.Is(err, fill.ErrOutgrown):
		return pass
	}
	return x.originFailed(err)
}

// standIn makes t.entry the answer in place of an error, if that is allowed.
func (t *attempt) standIn(status int) bool {
	if !t.coversError(status) {
		return false
	}
	t.leaveFlight()
	t.Now, t.Outcome = store.Now(), request.Stale
	t.edge.store.Touch(t.entry, t.Page)
	t.Cache.ForwardStatus, t.Cache.Detail = status, "stale-if-error"
	t.Cache.TTL, t.Cache.HasTTL = t.edge.store.State(t.entry, t.Now).TTL, true
	return true
}

// abort ends a response that cannot be finished, so that the client sees an error and never a short success.
func (x *exchange) abort(err error) step {
	clientLeft := x.r.Context().Err() != nil || errors.Is(err, errClientWrite)
	switch {
	case !clientLeft:
		x.Outcome = request.Failed
		x.logFailure("response broke off", err)
	case x.Status == 0:
		x.Outcome = request.Abandoned
	}
	panic(http.ErrAbortHandler)
}

// coversError reports whether t.entry may be served in place of an error, whose status is 0 if there was none.
func (t *attempt) coversError(status int) bool {
	if t.entry == nil {
		return false
	}
	disconnected := t.Site.StaleIfUnreachable
	if status != 0 {
		disconnected = 0
	}
	return t.edge.store.State(t.entry, store.Now()).CoversError(t.Demands, disconnected)
}

// logFailure keeps an outage from flooding the log: past a few lines a second, it counts instead.
func (t *attempt) logFailure(message string, err error) {
	e := t.edge
	if e.life.Err() != nil {
		return
	}
	if !e.failureLog.Allow() {
		e.unlogged.Add(1)
		return
	}
	log := e.log
	if skipped := e.unlogged.Swap(0); skipped > 0 {
		log = log.With("failures_not_logged", skipped)
	}
	// The query is left out, since it may hold a credential.
	path, _, _ := strings.Cut(t.Target, "?")
	log.Warn(message, "method", t.Method, "host", t.Host, "path", path, "error", err)
}
