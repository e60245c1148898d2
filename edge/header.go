package edge

import (
	"maps"
	"net/http"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// sendHeader adds the edge's own fields to x.w's, and sends them. If there is a slot, it saves an allocation.
func (x *exchange) sendHeader(status int, slot []string) {
	h := x.w.Header()
	member := make([]byte, 0, 128)
	for _, earlier := range h["Cache-Status"] {
		member = append(append(member, earlier...), ", "...)
	}
	h["Cache-Status"] = append(slot[:0], string(x.AppendStatus(member, x.edge.cacheName)))
	if home := x.edge.pages.AltSvc(&x.Request); home != "" {
		h["Alt-Svc"] = []string{home}
	}
	if x.Hides(httpcache.SurrogateControl) {
		delete(h, httpcache.SurrogateControl)
	}
	if x.Outcome != request.Redirected && x.OwnsRedirect(status) {
		x.RestoreQuery(h)
	}
	if x.Rule != nil && !x.FromPeer {
		x.Rewrite(h)
	}
	if _, typed := h["Content-Type"]; !typed {
		h["Content-Type"] = nil // Otherwise the server would guess one.
	}
	x.Status = status
	x.w.WriteHeader(status)
}

// entryHeader sets x.entry's fields in the response's header. It returns that, and a slot for sendHeader.
func (x *exchange) entryHeader() (http.Header, []string) {
	h := x.w.Header()
	spare := x.entry.Head.CopyTo(h, 2)
	now := x.Now
	if !x.Cache.Hit {
		now = store.Now()
	}
	elapsed := now.Sub(x.entry.Birth)
	if x.Cache.HasTTL && x.Cache.TTL < 0 { // A cache downstream must not take a soft-purged copy for fresh.
		elapsed = max(elapsed, x.entry.Lifetime())
	}
	// Age implies that the origin did not just say this (RFC 9111 §5.1).
	if age := httpcache.AgeSeconds(elapsed); age > 0 || x.Cache.Hit {
		spare[0] = strconv.FormatInt(age, 10)
		h["Age"] = spare[:1:1]
	}
	maps.Copy(h, x.own)
	x.SetBrowserTTL(h)
	return h, spare[1:]
}
