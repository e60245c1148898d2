package edge

import (
	"io"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

// This file decides which responses are scanned, and who may be told what they refer to. scans.go scans them.

const (
	// rescanStoredAfter keeps a cached page's hints alive.
	rescanStoredAfter = 10 * time.Minute
	// rescanPassedAfter samples the responses of an uncacheable page.
	rescanPassedAfter = 250 * time.Millisecond
	// maxCaptured is how much of an uncacheable document is kept for its scan, as the origin coded it.
	maxCaptured = 128 << 10
)

// learnFromStored has a document or stylesheet scanned that has just been stored.
func (e *Edge) learnFromStored(entry *store.Entry) {
	scans := e.pages.scans
	if scans == nil {
		return
	}
	id, now := placement.ID(entry.Name), store.Now()
	scans.verdicts.tell(id, has(entry, flagUnhinted), now)
	if syntaxOf(headOf(entry)) != notScanned {
		scans.add(id, scanJob{stored: entry.Key}, now)
	}
}

// learnFromHit has a cached document scanned again now and then. Most hits cost it two comparisons.
func (e *Edge) learnFromHit(q *request, entry *store.Entry) {
	if has(entry, flagUnhinted) && e.pages.scans != nil {
		e.pages.scans.verdicts.remind(q.id, q.now)
	}
	if q.page == q.id && !entry.Spare() && e.pages.scans != nil && e.dueForRescan(q.id, q.now) {
		e.pages.scans.add(q.id, scanJob{stored: entry.Key, withSheets: true}, q.now)
	}
}

// dueForRescan does not wait out the interval for a coordinator that has not had the last scan.
func (e *Edge) dueForRescan(id uint64, now store.Time) bool {
	return e.pages.scans.sample(id, min(rescanStoredAfter, now.Sub(e.cluster.LinkedSince())), now)
}

// storedAudience is unspecified for a response that is cached for one user.
func storedAudience(entry *store.Entry) (audience api.Audience, witness uint64) {
	partition, selector := splitVariant(entry.Variant)
	switch {
	case partition != "http" && partition != "https":
		return api.Audience_AUDIENCE_UNSPECIFIED, 0
	case selector == "" || selector.Matches(httpcache.Header{}):
		return api.Audience_AUDIENCE_EVERYONE, 0
	}
	for name := range httpcache.Members(selector.Names()) {
		if name == "Cookie" || !sentByEveryBrowser(name) {
			return api.Audience_AUDIENCE_UNSPECIFIED, 0
		}
	}
	return api.Audience_AUDIENCE_ONE_VISITOR, placement.ID(string(selector))
}

// passedAudience is unspecified if the origin may have known who was asking. Hints go out before the origin has
// seen a request, so they must hold nothing that it would not tell a stranger.
func (x *exchange) passedAudience(resp *http.Response) api.Audience {
	cookiesWithheld := x.rule.StripCookies && x.outcome != outcomeBypass && x.partition == x.scheme
	if httpcache.Has(x.fields, "Authorization") || httpcache.Has(x.fields, "Cookie") && !cookiesWithheld ||
		x.outcome == outcomeBypass && x.target != x.keyedTarget() {
		return api.Audience_AUDIENCE_UNSPECIFIED
	}
	for name, lines := range resp.Header {
		if name == "Set-Cookie" || strings.HasSuffix(name, "Cache-Control") && strings.Contains(strings.ToLower(strings.Join(lines, ",")), "private") {
			return api.Audience_AUDIENCE_ONE_VISITOR
		}
	}
	for name := range x.r.Header {
		if !sentByEveryBrowser(name) {
			return api.Audience_AUDIENCE_ONE_VISITOR
		}
	}
	return api.Audience_AUDIENCE_ANY_VISITOR
}

// sentByEveryBrowser is false for a request field that could be a credential of a kind that we do not know.
func sentByEveryBrowser(name string) bool {
	switch name {
	case "Accept", "Accept-Encoding", "Accept-Language", "Cache-Control", "Cdn-Loop", "Connection", "Cookie", "Dnt",
		"If-Modified-Since", "If-None-Match", "Pragma", "Priority", "Referer", "Save-Data", "Te",
		"Upgrade-Insecure-Requests", "User-Agent", "Via", "Alt-Used":
		return true
	}
	return strings.HasPrefix(name, "Sec-") || strings.HasPrefix(name, "Covey-") || claimsForwarding(name)
}

// witness tells clients apart by network, since one machine may have many IPv6 addresses.
func (q *request) witness() uint64 {
	if addr, err := netip.ParseAddr(q.client); err == nil && addr.Is6() && !addr.Is4In6() {
		network, _ := addr.Prefix(64)
		return placement.ID(network.String())
	}
	return placement.ID(q.client)
}

// learnFromPassed has the beginning of an uncacheable document scanned, once it has been relayed. A page that
// now turns strangers away counts as one that refers to nothing.
func (x *exchange) learnFromPassed(resp *http.Response) {
	e, status := x.edge, resp.StatusCode
	if e.pages.scans != nil {
		x.notePassedObject(resp)
	}
	if e.pages.scans == nil || x.page != x.id || x.method != http.MethodGet || x.ranged ||
		status == http.StatusNotModified || status >= http.StatusInternalServerError {
		return
	}
	audience := x.passedAudience(resp)
	if audience == api.Audience_AUDIENCE_UNSPECIFIED || !e.pages.scans.sample(x.id, rescanPassedAfter, x.now) {
		return
	}
	doc := &document{scheme: x.scheme, name: x.name, audience: audience, witness: x.witness()}
	if status != http.StatusOK {
		e.pages.scans.add(x.id, scanJob{passed: doc}, x.now)
		return
	}
	doc.describe(httpcache.Header(resp.Header))
	size := int64(maxCaptured)
	if resp.ContentLength >= 0 {
		size = min(size, resp.ContentLength)
	}
	if doc.syntax == htmlSyntax && e.pages.scans.admitCapture(size, e.store) {
		doc.body = make([]byte, 0, size)
		x.capture = &capture{ReadCloser: resp.Body, doc: doc}
		resp.Body = x.capture
	}
}

// capture keeps the beginning of a body that is being relayed.
type capture struct {
	io.ReadCloser
	doc   *document
	whole bool
}

func (c *capture) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	room := cap(c.doc.body) - len(c.doc.body)
	c.doc.body = append(c.doc.body, p[:min(n, room)]...)
	c.whole = err == io.EOF || n >= room
	return n, err
}

// endCapture drops a document that broke off, which would look like one that has lost references.
func (x *exchange) endCapture() {
	if c, e := x.capture, x.edge; c != nil && (!c.whole || !e.pages.scans.add(x.id, scanJob{passed: c.doc}, x.now)) {
		e.pages.scans.releaseCapture(c.doc, e.store)
	}
}
