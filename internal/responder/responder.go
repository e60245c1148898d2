// Package responder answers DNS queries for a cluster's sites, on a coordinator or an edge.
package responder

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const (
	// maxAddresses keeps an answer within the 512 bytes that every resolver takes.
	maxAddresses = 8
	// ednsSize passes unfragmented on nearly all paths.
	ednsSize = 1232
)

// Zone is what a Responder answers from. Each host is a zone of its own, and so is a wildcard's parent.
type Zone struct {
	// Serves reports whether a host, in lower case and without the final dot, is ours.
	Serves func(host string) bool
	// Steer answers a query for a host's addresses.
	Steer func(Query) Answer
	// BySubnet says that answers depend on who asks, so that resolvers should send their clients' subnets.
	BySubnet bool
	// Servers are the names of the responders, for NS and SOA records.
	Servers []string
	TTL     time.Duration
	// MostAddresses, unless 0, shortens the answers.
	MostAddresses int
}

// Query is a question for addresses.
type Query struct {
	Host string
	IPv6 bool
	// Client is the first address of the client's subnet, if the resolver has sent one.
	Client   netip.Addr
	Resolver netip.Addr
}

// Answer is where a Query is sent.
type Answer struct {
	// Addresses may be of both families. There are none if no edge is healthy.
	Addresses []netip.Addr
	// Scope is a length of prefix within which all clients get this answer.
	Scope int
}

// Responder is an authoritative DNS server on UDP and TCP. It never recurses.
type Responder struct {
	zone    Zone
	servers []*dns.Server
	addr    string
}

// Listen binds addr and begins to answer.
func Listen(addr string, zone Zone) (*Responder, error) {
	stream, packets, err := bind(addr)
	if err != nil {
		return nil, err
	}
	r := &Responder{zone: zone, addr: stream.Addr().String()}
	for _, server := range []*dns.Server{{Listener: stream}, {PacketConn: packets, UDPSize: ednsSize}} {
		started := make(chan error, 2)
		server.Handler, server.NotifyStartedFunc = r, func() { started <- nil }
		go func() { started <- server.ActivateAndServe() }()
		if err := <-started; err != nil {
			return nil, errors.Join(err, r.Close(), stream.Close(), packets.Close())
		}
		r.servers = append(r.servers, server)
	}
	return r, nil
}

// bind takes one port for both transports. A free TCP port may be taken on UDP.
func bind(addr string) (stream net.Listener, packets net.PacketConn, err error) {
	for range 16 {
		if stream, err = net.Listen("tcp", addr); err != nil {
			break
		}
		if packets, err = net.ListenPacket("udp", stream.Addr().String()); err == nil {
			break
		}
		stream.Close()
	}
	return stream, packets, err
}

// Addr returns the bound address.
func (r *Responder) Addr() string { return r.addr }

// Close stops answering.
func (r *Responder) Close() (err error) {
	for _, server := range r.servers {
		err = errors.Join(err, server.Shutdown())
	}
	return err
}

// ServeDNS implements dns.Handler.
func (r *Responder) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	edns := query.IsEdns0()
	var subnet clientSubnet
	if r.zone.BySubnet {
		subnet = subnetOf(edns)
	}
	scope := 0
	switch {
	case query.Opcode != dns.OpcodeQuery:
		reply.Rcode = dns.RcodeNotImplemented
	case len(query.Question) != 1:
		reply.Rcode = dns.RcodeFormatError
	case edns != nil && edns.Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	case subnet.malformed:
		reply.Rcode = dns.RcodeFormatError
	default:
		reply.Rcode, scope = r.answer(query.Question[0], Query{Client: subnet.client, Resolver: ipOf(w.RemoteAddr())}, reply)
	}
	if edns != nil {
		subnet.echo(reply.SetEdns0(ednsSize, false).IsEdns0(), scope)
	}
	if _, datagram := w.LocalAddr().(*net.UDPAddr); datagram {
		reply.Truncate(dns.MinMsgSize)
	}
	_ = w.WriteMsg(reply) // The resolver asks again.
}

func ipOf(addr net.Addr) netip.Addr {
	parsed, _ := netip.ParseAddrPort(addr.String())
	return parsed.Addr().Unmap().WithZone("")
}

// answer gives a scope only to addresses. Resolvers share any other answer among all clients (RFC 7871 §7.4).
func (r *Responder) answer(q dns.Question, asker Query, reply *dns.Msg) (rcode, scope int) {
	host := strings.ToLower(strings.TrimSuffix(q.Name, "."))
	if q.Qclass != dns.ClassINET || q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR {
		return dns.RcodeRefused, 0
	}
	apex, ours := r.apexOf(q.Name)
	if !ours {
		return dns.RcodeRefused, 0
	}
	kind := q.Qtype
	// Such a name has no data. "No such name" would also deny the hosts that may lie below it (RFC 8020).
	if apex != q.Name || !r.zone.Serves(host) && kind != dns.TypeNS && kind != dns.TypeSOA {
		kind = dns.TypeNone
	}
	switch kind {
	case dns.TypeA, dns.TypeAAAA:
		asker.Host, asker.IPv6 = host, kind == dns.TypeAAAA
		steered := r.zone.Steer(asker)
		if len(steered.Addresses) == 0 {
			// An empty answer would be cached; after a failure, the resolver tries another server.
			return dns.RcodeServerFailure, 0
		}
		if reply.Answer = r.addressRecords(q, steered.Addresses); len(reply.Answer) > 0 {
			scope = steered.Scope
		}
	case dns.TypeNS:
		for _, server := range r.zone.Servers {
			reply.Answer = append(reply.Answer, &dns.NS{Hdr: r.header(q.Name, dns.TypeNS), Ns: dns.Fqdn(server)})
		}
	case dns.TypeSOA:
		reply.Answer = []dns.RR{r.soa(q.Name)}
	}
	if reply.Authoritative = true; len(reply.Answer) == 0 {
		reply.Ns = []dns.RR{r.soa(apex)}
	}
	return dns.RcodeSuccess, scope
}

// apexOf returns the nearest name, at or above one, that is a host or has a wildcard host below it.
func (r *Responder) apexOf(name string) (apex string, ours bool) {
	for _, start := range dns.Split(name) {
		if host := strings.ToLower(strings.TrimSuffix(name[start:], ".")); r.zone.Serves(host) || r.zone.Serves("*."+host) {
			return name[start:], true
		}
	}
	return "", false
}

func (r *Responder) addressRecords(q dns.Question, addrs []netip.Addr) (records []dns.RR) {
	addrs = slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare))
	// Most clients take the first.
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	for _, addr := range addrs {
		switch header := r.header(q.Name, q.Qtype); {
		case q.Qtype == dns.TypeA && addr.Is4():
			records = append(records, &dns.A{Hdr: header, A: addr.AsSlice()})
		case q.Qtype == dns.TypeAAAA && addr.Is6():
			records = append(records, &dns.AAAA{Hdr: header, AAAA: addr.AsSlice()})
		}
	}
	return records[:min(len(records), maxAddresses, cmp.Or(r.zone.MostAddresses, maxAddresses))]
}

func (r *Responder) header(name string, kind uint16) dns.RR_Header {
	return dns.RR_Header{Name: name, Rrtype: kind, Class: dns.ClassINET, Ttl: uint32(r.zone.TTL / time.Second)}
}

// soa has nominal timers, since no secondary can copy the zone.
func (r *Responder) soa(name string) dns.RR {
	header, primary := r.header(name, dns.TypeSOA), name
	if len(r.zone.Servers) > 0 {
		primary = dns.Fqdn(r.zone.Servers[0])
	}
	return &dns.SOA{Hdr: header, Ns: primary, Mbox: ".", Serial: 1, Refresh: 3600, Retry: 600, Expire: 86400, Minttl: header.Ttl}
}
