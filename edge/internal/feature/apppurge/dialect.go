// Package apppurge turns the requests by which applications purge Varnish and nginx into Covey's purges.
//
// read.go finds what a request selects, scope.go where its sender may purge that, and batch.go gets the purges
// into the log.
package apppurge

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
	"github.com/covey-cdn/covey/internal/config"
)

// PathPrefix is where nginx's clients purge with a GET.
const PathPrefix = "/purge/"

// Request is what may be a purge.
type Request struct {
	Method, Host, Target string
	// Absolute is set if the request line had a whole URL.
	Absolute bool
	Header   http.Header
	// Sender is invalid if it is not known who sent the request.
	Sender netip.Addr
}

// Refusal is why a purge was not done, with the status that says so.
type Refusal struct {
	Status int
	Reason string
}

func (r *Refusal) Error() string { return r.Reason }

func notUnderstood(format string, args ...any) *Refusal {
	return &Refusal{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

// Resembles reports whether a request has the shape of a purge. It is quick enough for every hit.
func Resembles(method, target string) bool {
	switch method {
	case http.MethodGet:
		return strings.HasPrefix(target, PathPrefix)
	case "PURGE", "BAN", "PURGEKEYS", "PURGETAGS", "URIBAN":
		return true
	}
	return false
}

// Claims reports whether the edge must answer a request itself, which it does not without purge_from.
func Claims(r Request, sites *config.Matcher) bool {
	site := sites.Site(r.Host)
	switch {
	case !Resembles(r.Method, r.Target):
		return false
	case r.Method == http.MethodGet: // To anybody else, it is one of the site's own paths.
		return site != nil && r.mayPurge(site)
	case site == nil:
		return slices.ContainsFunc(sites.Sites(), takesPurges)
	}
	return takesPurges(site) || r.namesNoSite(sites) && slices.ContainsFunc(sites.Sites(), r.mayPurge)
}

func takesPurges(site *config.Site) bool { return len(site.PurgeFrom) > 0 }

func (r Request) mayPurge(site *config.Site) bool {
	return slices.ContainsFunc(site.PurgeFrom, func(p netip.Prefix) bool { return p.Contains(r.Sender.Unmap().WithZone("")) })
}

func (r Request) forbidden() *Refusal {
	if !r.Sender.IsValid() {
		return &Refusal{http.StatusForbidden, "the sender is unknown: the request came through a proxy that is not in trusted_proxies, or its forwarding fields name no one address"}
	}
	return &Refusal{http.StatusForbidden, r.Sender.String() + " is not in the site's purge_from"}
}

// Translate returns the purges that a claimed request asks for.
func Translate(r Request, sites *config.Matcher) ([]*api.Purge, *Refusal) {
	// Strangers are turned away before any of their patterns is parsed.
	places, refusal := r.places(sites)
	if refusal != nil {
		return nil, refusal
	}
	selections, refusal := r.selections()
	if refusal != nil {
		return nil, refusal
	}
	if len(places)*len(selections) > maxPurges {
		return nil, notUnderstood("the request makes more than the limit of %d purges", maxPurges)
	}
	var purges []*api.Purge
	for _, s := range selections {
		for _, p := range places {
			purges = append(purges, s.at(p))
		}
		if f := purges[len(purges)-1].Filter; f != nil { // Every place has the same patterns.
			if _, err := purgefilter.Compile(f); err != nil {
				return nil, notUnderstood("%v", err)
			}
		}
	}
	return purges, nil
}

const maxPurges = 10_000

// selection is which objects of a host are meant. The zero value is all of them.
type selection struct {
	soft bool
	tags []string
	// At most one of these three is set.
	target, prefix, pattern string
	typePattern             string
}

// at returns the purge of a selection in one place. Its kind and value are as narrow as they can be, since an
// edge of an earlier release goes by those alone.
func (s selection) at(p place) *api.Purge {
	purge := &api.Purge{Soft: s.soft}
	f := &api.PurgeFilter{TargetPattern: s.pattern, TypePattern: s.typePattern, HostPattern: p.pattern}
	for _, tag := range s.tags {
		f.Tags = append(f.Tags, []byte(tag))
	}
	if s.prefix == "/" {
		s.prefix = ""
	}
	switch {
	case p.origin != "" && s.target != "" && proto.Size(f) == 0:
		purge.Kind, purge.Value = api.PurgeKind_PURGE_KIND_URL, []byte(p.origin+s.target)
	case p.origin != "":
		purge.Kind, purge.Value = api.PurgeKind_PURGE_KIND_PREFIX, []byte(p.origin+max(s.target, s.prefix, "/"))
		f.Target = []byte(s.target)
	case !strings.HasPrefix(p.host, "*"):
		purge.Kind, purge.Value = api.PurgeKind_PURGE_KIND_SITE, []byte(p.host)
		f.Target, f.TargetPrefix = []byte(s.target), []byte(s.prefix)
	default:
		purge.Kind = api.PurgeKind_PURGE_KIND_ALL
		f.Target, f.TargetPrefix, f.ExceptHosts = []byte(s.target), []byte(s.prefix), p.except
		if p.host != "*" {
			f.Host = p.host
		}
	}
	if proto.Size(f) > 0 {
		purge.Filter = f
	}
	return purge
}

// Groups returns the purge of the groups that a response to an unsafe request invalidates on its own host
// (RFC 9875 §3), if there are any.
func Groups(host string, response http.Header) []*api.Purge {
	groups := httpcache.Groups(response["Cache-Group-Invalidation"])
	if len(groups) == 0 {
		return nil
	}
	return []*api.Purge{selection{tags: groups}.at(place{origin: host})}
}
