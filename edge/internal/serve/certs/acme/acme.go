// Package acme obtains and renews certificates through certmagic. The edges of
// a cluster act as one client: they share its account, challenges and
// certificates over the peer port, so any edge can answer a challenge, and one
// order serves them all. Regions do the same over their links. The coordinator has no part in it.
package acme

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

// ChallengeProtocol must be among the TLS listener's ALPN protocols.
const ChallengeProtocol = "acme-tls/1"

// syncInterval bounds how long an edge that missed a renewal stays behind.
const syncInterval = time.Hour

// Options say how the edge is reached, and how it reaches the others.
type Options struct {
	// PlainAddr and TLSAddr are the bound public addresses; the first may be empty.
	PlainAddr, TLSAddr string
	// Peers lists the peer addresses of all edges, this one included, in an
	// order that is the same on each.
	Peers    func() []string
	PeerAddr string
	// PeerTLS is nil for cleartext.
	PeerTLS *tls.Config
	// Regions lists all regions, this edge's included, and Service is where their calls arrive. Both are nil without any.
	Regions func() []Region
	Service *Service
	Log     *slog.Logger
}

// Client keeps certificates for a changing list of hosts.
type Client struct {
	life    context.Context
	log     *slog.Logger
	storage *sharedStorage
	cache   *certmagic.Cache
	magic   *certmagic.Config
	issuer  *certmagic.ACMEIssuer
	synced  chan struct{}

	mu      sync.Mutex
	managed map[string]context.CancelFunc
}

// New returns a client that works until life ends. It orders nothing before Start.
func New(life context.Context, cfg *config.Config, opts Options) (*Client, error) {
	roots, _, err := config.ReadRoots(cfg.ACMECA)
	if err != nil {
		return nil, err
	}
	storage, err := newSharedStorage(life, filepath.Join(cfg.DataDir, "acme"), opts)
	if err != nil {
		return nil, err
	}
	c := &Client{life: life, log: opts.Log, storage: storage, synced: make(chan struct{}), managed: map[string]context.CancelFunc{}}
	logger := zapLogger(opts.Log)
	c.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return c.magic, nil },
		Logger:           logger,
	})
	context.AfterFunc(life, c.cache.Stop)
	c.magic = certmagic.New(c.cache, certmagic.Config{Storage: storage, DisableStorageCheck: true, Logger: logger})

	// certmagic binds the challenge ports unless they are in use. Told of ours, it leaves the answering to us.
	host, tlsPort := splitAddr(opts.TLSAddr)
	_, plainPort := splitAddr(opts.PlainAddr)
	c.issuer = certmagic.NewACMEIssuer(c.magic, certmagic.ACMEIssuer{
		CA: cfg.ACMEDirectory, Email: cfg.ACMEEmail, Agreed: true, TrustedRoots: roots, Logger: logger,
		ListenHost: host, AltTLSALPNPort: tlsPort, AltHTTPPort: plainPort, DisableHTTPChallenge: opts.PlainAddr == "",
	})
	c.magic.Issuers = []certmagic.Issuer{c.issuer}
	if storage.issuer = c.issuer.IssuerKey(); opts.Service != nil {
		opts.Service.storage.Store(storage)
	}
	return c, nil
}

func splitAddr(addr string) (host string, port int) {
	host, digits, _ := net.SplitHostPort(addr)
	port, _ = strconv.Atoi(digits)
	return host, port
}

// Start catches up with the other edges in the background, and then lets orders
// begin. The listeners must be serving.
func (c *Client) Start() {
	go func() {
		c.storage.sync(c.life)
		close(c.synced) // The certificates that are here must not wait for another region.
		for wait.For(c.life, syncInterval) == nil {
			c.storage.syncRegions(c.life)
			c.storage.sync(c.life)
		}
	}()
}

// Manage replaces the list of hosts, and returns at once.
func (c *Client) Manage(hosts []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for host, stop := range c.managed {
		if !slices.Contains(hosts, host) {
			stop()
			delete(c.managed, host)
			c.cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: host}})
		}
	}
	for _, host := range hosts {
		if strings.HasPrefix(host, "*") || !certmagic.SubjectQualifiesForPublicCert(host) {
			c.log.Warn("ACME cannot certify a wildcard or internal name: give its site a tls_cert", "host", host)
		} else if c.managed[host] == nil {
			var ctx context.Context
			ctx, c.managed[host] = context.WithCancel(c.life)
			go c.manage(ctx, host)
		}
	}
}

// Certificate returns the certificate for a handshake or a TLS-ALPN challenge,
// or nil. A handshake never causes an order.
func (c *Client) Certificate(hello *tls.ClientHelloInfo) *tls.Certificate {
	if slices.Equal(hello.SupportedProtos, []string{ChallengeProtocol}) {
		cert, _ := c.magic.GetCertificate(hello)
		return cert
	}
	if found := c.cache.AllMatchingCertificates(strings.ToLower(hello.ServerName)); len(found) > 0 {
		return &found[len(found)-1].Certificate
	}
	return nil
}

// Public answers HTTP challenges, and leaves the rest to next. That includes
// challenges it does not know, which may be the origin's own, and everything if
// c is nil.
func (c *Client) Public(next http.Handler) http.Handler {
	if c == nil {
		return next
	}
	return c.issuer.HTTPChallengeHandler(next)
}
