package edge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/edge/internal/serve/listener"
	"github.com/covey-cdn/covey/internal/identity"
)

// hopAllowance is the room for the fields that a peer hop adds to a request that was within the limit.
const hopAllowance = 4 << 10

// listen binds the public addresses, and the private one for other edges.
func (e *Edge) listen(id *identity.Identity, metrics prometheus.Registerer) (err error) {
	cfg := e.cfg
	limits := listener.Limits{
		MaxHeaderBytes: int(cfg.MaxHeaderSize), HeaderTimeout: cfg.HeaderTimeout,
		IdleTimeout: cfg.IdleTimeout, StallTimeout: cfg.ClientTimeout, MaxConnections: cfg.MaxConnections,
	}
	stock := cfg.HTTPServer == "stock"
	_, publicPort, _ := net.SplitHostPort(cfg.PublicAddress)
	altSvcPort, _ := strconv.Atoi(publicPort)
	e.public, err = listener.Listen(listener.Config{
		Plain: cfg.Listen, TLS: cfg.TLSListen, TLSConfig: e.certs.publicTLS(), NoHTTP3: !cfg.HTTP3, AltSvcPort: altSvcPort,
		ResetKey: e.resetKey(), IsProxy: e.isProxy, Stock: stock, Hit: e.hitHook(fromClient), Limits: limits, Logger: e.log,
	})
	if err != nil {
		return err
	}
	promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "covey_client_connections", Help: "Open connections of clients, which max_connections bounds.",
	}, func() float64 { return float64(e.Connections()) })

	gossipHost, _, _ := net.SplitHostPort(cfg.Gossip)
	addr := cmp.Or(cfg.PeerListen, net.JoinHostPort(gossipHost, "0"))
	if err := id.CheckBind("peer_listen", addr); err != nil {
		return err
	}
	limits.MaxHeaderBytes += hopAllowance
	private := listener.Config{
		Plain: addr, NoHTTP3: true, Peers: true, Stock: stock, Hit: e.hitHook(fromPeer), Limits: limits, Logger: e.log,
	}
	if id.HasSecret() {
		private.Plain, private.TLS, private.TLSConfig = "", addr, id.ServerTLS()
	}
	if e.private, err = listener.Listen(private); err != nil {
		return fmt.Errorf("peer_listen: %w", err)
	}
	return nil
}

func (e *Edge) isProxy(sender netip.Addr) bool {
	settings := e.settings.Load()
	return settings.ProxyProtocol && settings.Trusts(sender)
}

// Connections returns the number of clients' connections that are open.
func (e *Edge) Connections() int { return e.public.Connections() }

// Sockets returns the ports that clients connect to, for a restart to keep open.
func (e *Edge) Sockets() []syscall.Conn { return e.public.Sockets() }

func (e *Edge) peerAddr() string { return cmp.Or(e.private.TLSAddr(), e.private.PlainAddr()) }

func (e *Edge) serve() {
	go e.description.keepSampling(e.life)
	e.private.Serve(e.certs.acme.Private(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { e.handle(w, r, fromPeer) })))
	e.public.Serve(e.certs.acme.Public(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { e.handle(w, r, fromClient) })))
	if e.certs.acme != nil {
		e.certs.acme.Start()
	}
}

// stopListening lets requests under way finish, until ctx ends.
func (e *Edge) stopListening(ctx context.Context) error {
	var err error
	for _, server := range []*listener.Server{e.public, e.private} {
		if server != nil {
			err = errors.Join(err, server.Shutdown(ctx))
		}
	}
	return err
}
