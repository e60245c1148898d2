package origin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// maxMembers bounds the addresses of one name that are used.
const maxMembers = 256

// server is one origin of one site, or one member of that: one of several addresses that its name has.
type server struct {
	origin config.Origin
	// name is the configured origin's, for a member too, so that a resolver cannot add series to the metrics.
	name string
	endpoint
	// parent and member are set for a member.
	parent *server
	member netip.Addr

	*standing

	roster  atomic.Pointer[roster]
	listing sync.Mutex
}

// standing is what requests and probes have shown of a server. The servers before and after a reload share one.
type standing struct {
	// active counts the requests under way, and turn says how lately one began. Only least_requests keeps them.
	active atomic.Int64
	turn   atomic.Uint64

	// answered is set once a request or a probe has found it well.
	answered atomic.Bool
	down     atomic.Bool
	mu       sync.Mutex
	failures int
	nextTry  time.Time
}

// roster is the members for one answer of the resolver's.
type roster struct {
	answered time.Time
	members  []*server
	// otherFamily is set if the name also has addresses that are no members.
	otherFamily bool
}

func (s *server) String() string {
	if s.parent != nil {
		return s.name + " at " + s.member.String()
	}
	return s.name
}

func newServer(o config.Origin, site *config.Site, roots *x509.CertPool, pem []byte) *server {
	target := url.URL{Host: o.Host}
	to := endpoint{network: "tcp", connectTimeout: site.ConnectTimeout, timeout: site.OriginTimeout}
	port, verifiedAs := "80", ""
	if o.TLS() {
		named := url.URL{Host: cmp.Or(site.OriginHost, o.Host)}
		to.tls = &tls.Config{
			ServerName: named.Hostname(), RootCAs: roots,
			MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(4),
		}
		port, verifiedAs = "443", named.Hostname()+" "+string(pem)
	}
	to.address = net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), port))
	if o.Socket != "" {
		to.network, to.address = "unix", o.Socket
	} else if _, err := netip.ParseAddr(target.Hostname()); err != nil {
		to.name = &name{lookup: func(ctx context.Context) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", target.Hostname())
		}}
	}
	sum := sha256.Sum256(fmt.Append(nil, to.address, " ", to.timeout, " ", verifiedAs))
	to.key = string(sum[:])
	return &server{origin: o, name: o.String(), endpoint: to, standing: new(standing)}
}

// members returns a server for each address of the origin's name, or the origin itself if that has only one, or
// none that is known just now. With spare, the origin itself may still be reached when no member is.
func (s *server) members(ctx context.Context) (members []*server, spare bool) {
	if addresses, answered, recent := s.endpoint.name.known(ctx); recent {
		if r := s.rosterFor(addresses, answered); len(r.members) > 0 {
			return r.members, r.otherFamily
		}
	}
	return []*server{s}, false
}

// rosterFor keeps the members that an answer still has, with their health and order, and all of them if the
// resolver has failed.
func (s *server) rosterFor(addresses []netip.Addr, answered time.Time) *roster {
	s.listing.Lock()
	defer s.listing.Unlock()
	old := cmp.Or(s.roster.Load(), new(roster))
	if addresses == nil || !answered.After(old.answered) {
		return old
	}
	// An IPv4 and an IPv6 address are usually one machine's.
	chosen := slices.DeleteFunc(slices.Clone(addresses), netip.Addr.Is6)
	if len(chosen) == 0 {
		chosen = addresses
	}
	r := &roster{answered: answered, otherFamily: len(chosen) < len(addresses)}
	for _, member := range old.members {
		if slices.Contains(chosen, member.member) {
			r.members = append(r.members, member)
		}
	}
	for _, address := range chosen {
		if len(r.members) < maxMembers && !slices.ContainsFunc(r.members, func(m *server) bool { return m.member == address }) {
			r.members = append(r.members, s.at(address))
		}
	}
	if len(r.members) < 2 {
		r.members = nil
	}
	s.roster.Store(r)
	return r
}

func (s *server) at(address netip.Addr) *server {
	to := s.endpoint
	_, port, _ := net.SplitHostPort(to.address)
	to.address, to.name = net.JoinHostPort(address.String(), port), nil
	to.key += to.address
	return &server{origin: s.origin, name: s.name, endpoint: to, parent: s, member: address, standing: new(standing)}
}

// originIsUp reports whether the configured origin is healthy at any of its addresses.
func (s *server) originIsUp() bool {
	if s.parent == nil {
		return !s.down.Load()
	}
	r := s.parent.roster.Load()
	return slices.ContainsFunc(r.members, func(m *server) bool { return !m.down.Load() }) ||
		(r.otherFamily || r.members == nil) && !s.parent.down.Load()
}
