package pages

import (
	"io"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// This file decides which responses are scanned, who may be told what they refer to, and which objects a hint
// would only make a browser download twice. scans.go scans them.

const (
	// A cached page is scanned again after confirmAfter, since a new hint needs two scans, and from then on each
	// rescanStoredAfter, which keeps its hints alive.
	confirmAfter, rescanStoredAfter = time.Minute, 10 * time.Minute
	// rescanPassedAfter samples the responses of an uncacheable page.
	rescanPassedAfter = 250 * time.Millisecond
	// maxCaptured is how much of an uncacheable document is kept for its scan, as the origin coded it.
	maxCaptured = 128 << 10
)

// Stored has a document or stylesheet scanned that has just been stored.
func (v *Views) Stored(entry *store.Entry) {
	scans := v.scans
	if scans == nil {
		return
	}
	id, now := placement.ID(entry.Name), store.Now()
	scans.verdicts.tell(id, entry.Has(store.Unhinted), now)
	if partition, _ := store.SplitVariant(entry.Variant); v.Scans(id, partition, entry.Head) {
		scans.add(id, scanJob{stored: entry.Key, version: versionOf(partition, entry.Head)}, now)
	}
}

// Scans reports whether a response would be scanned once stored: it is HTML or CSS, and news to the coordinator.
func (v *Views) Scans(id uint64, partition string, response httpcache.Fields) bool {
	if v.scans == nil || syntaxOf(response) == notScanned {
		return false
	}
	last, _ := v.scans.queued.Get(id)
	version := versionOf(partition, response)
	return version == 0 || last.version != version || last.at < v.cluster.Link.LinkedSince() || store.Now().Sub(last.at) > rescanStoredAfter
}

// Hit has a cached document scanned again now and then. Most hits cost it two comparisons.
func (v *Views) Hit(q *request.Request, entry *store.Entry) {
	if entry.Has(store.Unhinted) && v.scans != nil {
		v.scans.verdicts.remind(q.ID, q.Now)
	}
	if q.Page == q.ID && !entry.Spare() && v.scans != nil && v.dueForRescan(q.ID, q.Now) {
		v.scans.add(q.ID, scanJob{stored: entry.Key, withSheets: true}, q.Now)
	}
}

// dueForRescan does not wait out the interval for a coordinator that has not had the last scan.
func (v *Views) dueForRescan(id uint64, now store.Time) bool {
	interval := confirmAfter
	if last, _ := v.scans.queued.Get(id); last.repeated {
		interval = rescanStoredAfter
	}
	return v.scans.sample(id, min(interval, now.Sub(v.cluster.Link.LinkedSince())), now)
}

// storedAudience is unspecified for a response that is cached for one user.
func storedAudience(entry *store.Entry) (audience api.Audience, witness uint64) {
	partition, selector := store.SplitVariant(entry.Variant)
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
func passedAudience(q *request.Request, resp *http.Response) api.Audience {
	cookiesWithheld := !httpcache.Has(q.Selecting(), "Cookie") && !q.Bypassed && q.Partition == q.Scheme
	if httpcache.Has(q.Fields, "Authorization") || httpcache.Has(q.Fields, "Cookie") && !cookiesWithheld ||
		q.Bypassed && q.Target != q.KeyedTarget() {
		return api.Audience_AUDIENCE_UNSPECIFIED
	}
	for name, lines := range resp.Header {
		if name == "Set-Cookie" || strings.HasSuffix(name, "Cache-Control") && strings.Contains(strings.ToLower(strings.Join(lines, ",")), "private") {
			return api.Audience_AUDIENCE_ONE_VISITOR
		}
	}
	for name := range q.Header() {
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
	return strings.HasPrefix(name, "Sec-") || strings.HasPrefix(name, "Covey-") || request.ClaimsForwarding(name)
}

// witnessOf tells clients apart by network, since one machine may have many IPv6 addresses.
func witnessOf(q *request.Request) uint64 {
	if addr, err := netip.ParseAddr(q.Client); err == nil && addr.Is6() && !addr.Is4In6() {
		network, _ := addr.Prefix(64)
		return placement.ID(network.String())
	}
	return placement.ID(q.Client)
}

// Passed has the beginning of an uncacheable document scanned, once it has been relayed. A page that
// now turns strangers away counts as one that refers to nothing. The capture, which may be nil, must be ended.
func (v *Views) Passed(q *request.Request, resp *http.Response) (c *Capture) {
	status := resp.StatusCode
	if v.scans != nil {
		v.notePassedObject(q, resp)
	}
	if v.scans == nil || q.Page != q.ID || q.Method != http.MethodGet || q.Ranged ||
		status == http.StatusNotModified || status >= http.StatusInternalServerError {
		return nil
	}
	audience := passedAudience(q, resp)
	if audience == api.Audience_AUDIENCE_UNSPECIFIED || !v.scans.sample(q.ID, rescanPassedAfter, q.Now) {
		return nil
	}
	doc := &document{scheme: q.Scheme, name: q.Name, audience: audience, witness: witnessOf(q)}
	if status != http.StatusOK {
		v.scans.add(q.ID, scanJob{passed: doc}, q.Now)
		return nil
	}
	doc.describe(httpcache.Header(resp.Header))
	size := int64(maxCaptured)
	if resp.ContentLength >= 0 {
		size = min(size, resp.ContentLength)
	}
	if doc.syntax == htmlSyntax && v.scans.admitCapture(size, v.store) {
		doc.body = make([]byte, 0, size)
		c = &Capture{ReadCloser: resp.Body, doc: doc}
		resp.Body = c
	}
	return c
}

// Capture keeps the beginning of a body that is being relayed.
type Capture struct {
	io.ReadCloser
	doc   *document
	whole bool
}

func (c *Capture) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	room := cap(c.doc.body) - len(c.doc.body)
	c.doc.body = append(c.doc.body, p[:min(n, room)]...)
	c.whole = err == io.EOF || n >= room
	return n, err
}

// EndCapture drops a document that broke off, which would look like one that has lost references.
func (v *Views) EndCapture(q *request.Request, c *Capture) {
	if c != nil && (!c.whole || !v.scans.add(q.ID, scanJob{passed: c.doc}, q.Now)) {
		v.scans.releaseCapture(c.doc, v.store)
	}
}

const (
	// remindAfter brings the news to a new coordinator.
	remindAfter = time.Minute
	maxVerdicts = 1024
	// verdictRest lets verdicts gather into one message.
	verdictRest = 100 * time.Millisecond
)

type verdict struct {
	id       uint64
	unhinted bool
}

// verdicts are those waiting to be sent. What does not fit is dropped, until a hit repeats it.
type verdicts struct {
	waiting chan verdict
	// told has by ID when an object was last said to be unhinted.
	told lossy.Table[store.Time]
}

func (v *verdicts) tell(id uint64, unhinted bool, now store.Time) {
	if unhinted {
		v.told.Put(id, now)
	} else if !v.told.Delete(id) {
		return // There is nothing to take back.
	}
	wait.Offer(v.waiting, verdict{id, unhinted})
}

// remind repeats that an object is unhinted. Those that share a slot take turns.
func (v *verdicts) remind(id uint64, now store.Time) {
	if at, _ := v.told.Peek(id); now.Sub(at) >= remindAfter {
		v.tell(id, true, now)
	}
}

func (v *Views) sendVerdicts() {
	waiting := v.scans.verdicts.waiting
	for first := range wait.Items(v.life, waiting) {
		latest := map[uint64]bool{}
		for _, next := range wait.Batch(first, waiting, maxVerdicts) {
			latest[next.id] = next.unhinted
		}
		news := new(api.LearnRequest)
		for id, unhinted := range latest {
			if unhinted {
				news.Unhinted = append(news.Unhinted, id)
			} else {
				news.Hintable = append(news.Hintable, id)
			}
		}
		_ = v.cluster.Link.Learn(news) // Hits repeat what is lost.
		time.Sleep(verdictRest)
	}
}

// notePassedObject covers an object that was hinted for being cached, and has ceased to be.
func (v *Views) notePassedObject(q *request.Request, resp *http.Response) {
	switch destinationOf(q) {
	case "script", "style", "font", "image":
		if resp.StatusCode == http.StatusOK && passedAudience(q, resp) != api.Audience_AUDIENCE_UNSPECIFIED &&
			q.Unhinted(&request.Answer{Status: resp.StatusCode, Header: resp.Header, Received: q.Now}) {
			v.scans.verdicts.remind(q.ID, q.Now)
		}
	}
}
