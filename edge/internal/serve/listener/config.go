package listener

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"time"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// Config says where to listen and what to allow a client.
type Config struct {
	// Plain is the address for cleartext HTTP/1.1 and HTTP/2; empty for none.
	Plain string
	// TLS is the address for HTTP/1.1 and HTTP/2 over TLS and, on the same
	// port number, HTTP/3; empty for none.
	TLS string
	// TLSConfig supplies certificates and client authentication. Its
	// NextProtos are offered after HTTP's own.
	TLSConfig *tls.Config
	// NoHTTP3 leaves the UDP port unbound, as on the peer port.
	NoHTTP3 bool
	// AltSvcPort is the UDP port that clients reach, where a load balancer
	// changes it. Zero announces the bound port.
	AltSvcPort int
	// ResetKey lets HTTP/3 tell a client that its connection ended with an earlier
	// process, if that had the same key.
	ResetKey *[32]byte
	// IsProxy, if set, tells which senders may begin with a PROXY protocol header.
	IsProxy func(netip.Addr) bool
	// Stock leaves HTTP/1.1 and HTTP/2 to net/http alone.
	Stock bool
	// Hit answers memory hits on HTTP/1.1 and HTTP/2, unless Stock is set.
	Hit fastpath.Func
	// Peers says that the clients are other edges, whose connections each
	// carry the requests of many clients.
	Peers  bool
	Limits Limits
	Logger *slog.Logger
}

// Limits bound what one client can make the server hold. Zero fields take
// the defaults.
type Limits struct {
	// MaxConnections bounds the open connections of all ports; more are closed at once.
	MaxConnections int
	// MaxHeaderBytes bounds a request's header block; beyond it the answer is 431.
	MaxHeaderBytes int
	// HeaderTimeout bounds the handshake and the arrival of a request's headers.
	HeaderTimeout time.Duration
	// IdleTimeout closes a connection that has no request under way.
	IdleTimeout time.Duration
	// StallTimeout ends a transfer, in either direction, in which the client
	// makes no progress. A slow but steady client is never cut off.
	StallTimeout time.Duration
}

func (l Limits) withDefaults() Limits {
	return Limits{
		MaxConnections: cmp.Or(l.MaxConnections, 1<<16),
		MaxHeaderBytes: cmp.Or(l.MaxHeaderBytes, 64<<10),
		HeaderTimeout:  cmp.Or(l.HeaderTimeout, 10*time.Second),
		IdleTimeout:    cmp.Or(l.IdleTimeout, 2*time.Minute),
		StallTimeout:   cmp.Or(l.StallTimeout, time.Minute),
	}
}
