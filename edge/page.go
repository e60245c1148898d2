package edge

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/trail"
	"github.com/covey-cdn/covey/placement"
)

// findPage sets the page that a request is part of, unless the entry edge has said. It allocates nothing.
func (e *Edge) findPage(q *request) {
	if q.fromPeer {
		return
	}
	destination := q.destination()
	referer := httpcache.Value(q.fields, "Referer")
	q.navigation = q.method == http.MethodGet && destination == "document"
	if !q.navigation && referer == "" {
		return
	}
	trails := e.pages.trails
	client := trails.Client(q.client, httpcache.Value(q.fields, "User-Agent"))
	page := trail.Page{ID: q.id, Site: placement.Site(q.name)}
	if !q.navigation {
		name, _ := q.settings.nameOf(referer)
		page = trail.Page{ID: placement.ID(name), Site: placement.Site(name)}
		referrer := page.ID
		if q.seesOriginOnly(name) {
			referrer = page.Site
		}
		if followed, known := trails.Follow(client, referrer, q.now); known {
			page = followed
		}
	}
	q.page, q.pageSite = page.ID, page.Site

	// These become the Referer of further requests. To another origin, a browser tells only their own.
	switch destination {
	case "document", "style", "iframe", "frame":
		trails.Note(client, placement.Site(q.name), page, q.now)
		trails.Note(client, q.id, page, q.now)
	case "script", "worker":
		trails.Note(client, q.id, page, q.now)
	}
}

// destination is what the browser wants the response for. Browsers send Fetch Metadata to secure origins only,
// so without it Accept has to tell.
func (q *request) destination() string {
	if destination, present := q.fields.Field("Sec-Fetch-Dest"); present {
		return destination
	}
	switch accept := httpcache.Value(q.fields, "Accept"); {
	case strings.HasPrefix(accept, "text/css"):
		return "style"
	case strings.HasPrefix(accept, "text/html") && httpcache.Has(q.fields, "Upgrade-Insecure-Requests"):
		return "document"
	}
	return ""
}

// seesOriginOnly reports whether a Referer's name looks like one that a browser has cut down for another origin.
func (q *request) seesOriginOnly(referer string) bool {
	host, path, _ := strings.Cut(referer, "/")
	return path == "" && host != q.host && httpcache.Has(q.fields, "Sec-Fetch-Site")
}
