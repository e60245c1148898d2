package edge

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

// request is all that deciding and accounting for a hit needs, whichever server parsed it.
type request struct {
	// The server's side sets these.
	settings             *settings
	method, scheme, host string
	target               string // path and query, as the client sent them
	client               string // IP address
	protocol             string // such as HTTP/2.0
	fields               httpcache.Fields
	hasBody, fromPeer    bool
	// began is when the request arrived, and now when the store was last consulted for it.
	began, now store.Time

	// identify sets these.
	site     *config.Site
	rule     *config.Rule
	name     string
	id, page uint64
	pageSite uint64
	// navigation is set for a browser's load of a document, which is a view of the page of that name.
	navigation bool
	// partition keeps apart the responses of one name that differ by scheme or key cookies.
	partition string
	accepted  httpcache.Accepted
	demands   httpcache.Demands
	ranged    bool
}

// identify works out what the request is for, or why it is refused.
func (e *Edge) identify(q *request) *failure {
	switch {
	case q.method == http.MethodConnect:
		return errConnect
	case len(q.target) > e.cfg.MaxURLLength:
		return errURLTooLong
	case !validTarget(q.method, q.target), !httpguts.ValidHostHeader(q.host):
		return errBadTarget
	case httpcache.HasLooped(httpcache.Value(q.fields, "Cdn-Loop"), e.pseudonym):
		return errLoop
	}
	q.host = canonicalHost(q.scheme, q.host)
	if q.site = q.settings.sites.Site(q.host); q.site == nil {
		return errUnknownHost
	}
	var keyed string
	q.rule, keyed = applyRule(q.site, q.target)
	q.name = q.host + keyed
	q.id = placement.ID(q.name)
	e.findPage(q)

	q.partition = q.scheme
	if len(q.rule.KeyCookies) > 0 {
		if cookies := q.keyCookies(); cookies != "" {
			digest := httpcache.Digest([]byte(cookies))
			q.partition += "+" + string(digest[:])
		}
	}
	q.demands = httpcache.ParseDemands(httpcache.Value(q.fields, "Cache-Control"))
	if !q.site.ClientRevalidate {
		q.demands = q.demands.WithoutRefresh()
	}
	// Offsets are most useful, and most often meant, in the plain bytes.
	q.ranged = q.method == http.MethodGet && httpcache.Has(q.fields, "Range")
	if q.ranged {
		q.accepted = httpcache.ParseAccepted("")
	} else {
		q.accepted = httpcache.ParseAccepted(httpcache.Value(q.fields, "Accept-Encoding"))
	}
	return nil
}

// validTarget is false for a target that the origin might read as another than the one in the object's name.
func validTarget(method, target string) bool {
	for i := range len(target) {
		if c := target[i]; c <= ' ' || c == 0x7f || c == '#' {
			return false
		}
	}
	return strings.HasPrefix(target, "/") || target == "*" && method == http.MethodOptions
}

// originForm returns the path and query of a request's target as they were sent, also if that is a whole URL.
func originForm(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	_, rest, absolute := strings.Cut(r.RequestURI, "://")
	if !absolute || r.URL.Host == "" {
		return r.URL.RequestURI()
	}
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		return "/" + strings.TrimPrefix(rest[i:], "/")
	}
	return "/"
}

func canonicalHost(scheme, host string) string {
	defaultPort := ":80"
	if scheme == "https" {
		defaultPort = ":443"
	}
	// The holder must find nothing more to remove.
	for host = strings.ToLower(host); strings.HasSuffix(host, defaultPort); {
		host = host[:len(host)-len(defaultPort)]
	}
	return host
}

// placing is the request as placement sees it. Its site is its page's, if it has one.
func (q *request) placing() placement.Request {
	return placement.Request{Object: q.id, Page: q.page, Site: cmp.Or(q.pageSite, placement.Site(q.name))}
}

// keyedTarget is the target as it is in the object's name.
func (q *request) keyedTarget() string { return q.name[len(q.host):] }

// keyCookies returns those of the request's cookies that the rule puts in the key, as a Cookie field.
func (q *request) keyCookies() string {
	var kept []string
	for _, want := range q.rule.KeyCookies {
		for cookie := range strings.SplitSeq(httpcache.Value(q.fields, "Cookie"), ";") {
			if name, _, _ := strings.Cut(cookie, "="); strings.TrimSpace(name) == want {
				kept = append(kept, strings.TrimSpace(cookie))
			}
		}
	}
	return strings.Join(kept, "; ")
}

// cookiesInKey reports whether the request has no cookie but those that the rule puts in the key.
func (q *request) cookiesInKey() bool {
	for cookie := range strings.SplitSeq(httpcache.Value(q.fields, "Cookie"), ";") {
		name, _, _ := strings.Cut(cookie, "=")
		if strings.TrimSpace(cookie) != "" && !slices.Contains(q.rule.KeyCookies, strings.TrimSpace(name)) {
			return false
		}
	}
	return true
}

// bypass returns why the cache has no part in the request, or "" if it has.
func (q *request) bypass() httpcache.Forward {
	switch {
	case q.method != http.MethodGet && q.method != http.MethodHead:
		return httpcache.ForwardMethod
	case q.rule.Bypass, len(q.rule.BypassCookies) > 0 && q.rule.BypassedBy(httpcache.Value(q.fields, "Cookie")):
		return httpcache.ForwardBypass
	case q.hasBody, q.upgrade() != "", httpcache.ForOriginOnly(q.fields):
		return httpcache.ForwardRequest
	}
	return ""
}

// upgrade returns the protocol that the client wants to switch to, if that is one to tunnel. Only WebSocket is:
// a tunnel that spoke HTTP would carry requests past every rule of the edge.
func (q *request) upgrade() string {
	protocol := httpcache.Value(q.fields, "Upgrade")
	if strings.EqualFold(protocol, "websocket") && httpcache.HasMember(httpcache.Value(q.fields, "Connection"), "upgrade") {
		return protocol
	}
	return ""
}
