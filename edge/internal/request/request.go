// Package request has what all parts of an edge know of a request: what it is for, which stored responses answer
// it, how it goes on to a peer or the origin, and what became of it. It keeps no state and does no I/O.
package request

import (
	"cmp"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/routes"
	"github.com/covey-cdn/covey/internal/top"
	"github.com/covey-cdn/covey/placement"
)

// Request is all that deciding and accounting for a hit needs, whichever server parsed it.
type Request struct {
	// The server's side sets these.
	Settings             *Settings
	Method, Scheme, Host string
	Target               string // path and query, as the client sent them; Identify takes off a signature
	Client               string // IP address
	Protocol             string // such as HTTP/2.0
	Fields               httpcache.Fields
	HasBody              bool
	// FromPeer is set if another edge has sent the request, and has done what is done where a client comes in.
	// FromRegion is set too if that edge is of another region, and Terms then and on the hop that may follow.
	FromPeer, FromRegion bool
	Terms                string
	// MaxAge is set for a renewal, to which a shield's copy is no use if it is older.
	MaxAge time.Duration
	// Rival is another address that the client may have, if the forwarding fields leave a doubt. Address lists
	// must admit both.
	Rival netip.Addr
	// Background is set for a request that no client has sent.
	Background bool
	// Included is set for a fragment, which is asked for by its page and not by the client.
	Included bool
	// Bypassed is set once it is decided that the cache has no part in the request.
	Bypassed bool
	// Began is when the request arrived, and Now when the store was last consulted for it.
	Began, Now store.Time

	// Identify sets these.
	Site    *config.Site
	Routes  *routes.Table
	Verdict routes.Verdict
	Rule    *config.Rule
	Name    string
	ID      uint64
	// Partition keeps apart the responses of one name that differ by scheme or key cookies.
	Partition string
	Accepted  httpcache.Accepted
	Demands   httpcache.Demands
	Ranged    bool

	// Package pages sets these. Navigation is for a browser's load of a document: a view of the page of that name.
	Navigation     bool
	Page, PageSite uint64
}

// Header returns all of the fields, except on the fast hit path, where it is nil.
func (q *Request) Header() http.Header {
	header, _ := q.Fields.(httpcache.Header)
	return http.Header(header)
}

// Identify works out what the request is for. It returns false if no site has the host.
func (q *Request) Identify() bool {
	q.Host = canonicalHost(q.Scheme, q.Host)
	if q.Site = q.Settings.Sites.Site(q.Host); q.Site == nil {
		return false
	}
	q.judgeRoutes()
	var keyed string
	q.Rule, keyed = ApplyRule(q.Site, q.Target)
	q.Name = q.Host + keyed
	q.ID = placement.ID(q.Name)

	q.Partition = q.Scheme
	if len(q.Rule.KeyCookies) > 0 {
		if cookies := q.keyCookies(); cookies != "" {
			digest := httpcache.Digest([]byte(cookies))
			q.Partition += "+" + string(digest[:])
		}
	}
	if demands, sent := q.Fields.Field("Cache-Control"); sent {
		if q.Demands = httpcache.ParseDemands(demands); !q.Site.ClientRevalidate {
			q.Demands = q.Demands.WithoutRefresh()
		}
	}
	// Offsets are most useful, and most often meant, in the plain bytes.
	q.Ranged = q.Method == http.MethodGet && httpcache.Has(q.Fields, "Range")
	if q.Ranged {
		q.Accepted = httpcache.ParseAccepted("")
	} else {
		q.Accepted = httpcache.ParseAccepted(httpcache.Value(q.Fields, "Accept-Encoding"))
	}
	return true
}

// ValidTarget is false for a target that the origin might read as another than the one in the object's name.
func ValidTarget(method, target string) bool {
	for i := range len(target) {
		if c := target[i]; c <= ' ' || c == 0x7f || c == '#' {
			return false
		}
	}
	return strings.HasPrefix(target, "/") || target == "*" && method == http.MethodOptions
}

// OriginForm returns the path and query of a request's target as they were sent, also if that is a whole URL.
func OriginForm(r *http.Request) string {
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

// Placing is the request as placement sees it. Its site is its page's, if it has one.
func (q *Request) Placing() placement.Request {
	return placement.Request{Object: q.ID, Page: q.Page, Site: cmp.Or(q.PageSite, placement.Site(q.Name))}
}

// KeyedTarget is the target as it is in the object's name.
func (q *Request) KeyedTarget() string { return q.Name[len(q.Host):] }

// ForTable is Bypass's verdict on a read that no stored response answers, but a table may. It is never sent.
const ForTable httpcache.Forward = "table"

// Bypass returns why stored responses have no part in the request, or "" if they have.
func (q *Request) Bypass() httpcache.Forward {
	switch {
	case q.Method != http.MethodGet && q.Method != http.MethodHead:
		return httpcache.ForwardMethod
	case q.bypassedByRule():
		return httpcache.ForwardBypass
	case q.HasBody, q.Upgrade() != "", httpcache.ForOriginOnly(q.Fields), httpcache.SignsInConnection(q.Fields):
		return httpcache.ForwardRequest
	case q.Rule.Table != "":
		return ForTable
	}
	return ""
}

func (q *Request) bypassedByRule() bool {
	for _, name := range q.Rule.BypassHeaders {
		if httpcache.Has(q.Fields, name) {
			return true
		}
	}
	return q.Rule.Bypass || q.Rule.HeedsCookies() && q.Rule.BypassedBy(httpcache.Value(q.Fields, "Cookie")) || q.Rule.BypassedByQuery(q.Target)
}

// Upgrade returns the protocol that the client wants to switch to, if that is one to tunnel. Only WebSocket is:
// a tunnel that spoke HTTP would carry requests past every rule of the edge.
func (q *Request) Upgrade() string {
	protocol := httpcache.Value(q.Fields, "Upgrade")
	if strings.EqualFold(protocol, "websocket") && httpcache.HasMember(httpcache.Value(q.Fields, "Connection"), "upgrade") {
		return protocol
	}
	return ""
}

// Audience identifies the requests whose responses are likely to be as cacheable as this one's. Users who are
// signed in thus never keep the anonymous from the cache.
func (q *Request) Audience() uint64 {
	kind := q.Partition
	for _, name := range [...]string{"Authorization", "Cookie", "Range"} {
		if httpcache.Has(q.Selecting(), name) {
			kind += name
		}
	}
	return q.ID ^ placement.ID(kind)
}

// MayFill reports whether the response to the request may be stored.
func (q *Request) MayFill() bool { return q.Method == http.MethodGet && q.SpeaksForOthers() }

// SpeaksForOthers is false if what the origin says to this request must not shape what is stored.
func (q *Request) SpeaksForOthers() bool {
	for _, name := range [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		if httpcache.Has(q.Fields, name) {
			return false
		}
	}
	return !q.Demands.NoStore
}

// Visit describes the visitor to a holder.
func (q *Request) Visit() *api.Visit {
	accepted := httpcache.Value(q.Fields, "Accept-Encoding")
	return &api.Visit{Page: q.ID, Scheme: q.Scheme, Host: q.Host, AcceptEncoding: strings.ToValidUTF8(accepted, "")}
}

// Settings is what a reload replaces. A request uses one of them from start to end.
type Settings struct {
	Sites  *config.Matcher
	Routes map[*config.Site]*routes.Table
	// Origins goes by the Site of a route's destination.
	Origins map[*config.Site]*origin.Pool
	// Counts has those of each site, and under nil those of the requests for none.
	Counts         map[*config.Site]*top.Site
	ProxyProtocol  bool
	TrustedProxies []netip.Prefix
	// Pseudonym is the edge's name in CDN-Loop.
	Pseudonym string
}

// NameOf returns the name under which a URL is cached, and its site, which is nil for a host that is not ours.
func (s *Settings) NameOf(url string) (string, *config.Site) {
	name := placement.Name(url)
	slash := strings.IndexByte(name, '/')
	host, target := name[:slash], name[slash:]
	site := s.Sites.Site(host)
	if site == nil {
		return name, nil
	}
	if _, keyed := ApplyRule(site, s.Routes[site].Unsigned(target)); keyed != target {
		name = host + keyed
	}
	return name, site
}

// ApplyRule returns the rule for a request target, and the target as it is in the object's name.
func ApplyRule(site *config.Site, target string) (*config.Rule, string) {
	path, query, _ := strings.Cut(target, "?")
	rule := site.Rule(path)
	if !rule.RewritesQuery() {
		return rule, target
	}
	if query = rule.Query(query); query == "" {
		return rule, path
	}
	return rule, path + "?" + query
}
