// Package identity turns the cluster secret into what nodes use to recognise
// one another: the key that encrypts gossip, and mutual TLS for their links.
package identity

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// minSecretLen is the shortest secret accepted. Guesses can be checked offline
// against one captured packet, so a short one protects nothing.
const minSecretLen = 16

// nodeName is the name in every node's certificate. Holding the secret is the
// whole of a node's identity, so its address plays no part.
const nodeName = "node.covey.internal"

// Identity is a node's proof that it belongs to the cluster. Without a secret
// it proves nothing, and confines the node's cluster listeners to loopback.
type Identity struct {
	gossipKeys  [][]byte
	cert        tls.Certificate
	authorities []*x509.Certificate
}

// New derives an identity from secret, which may be empty.
func New(secret string) (*Identity, error) {
	if secret == "" {
		return &Identity{}, nil
	}
	if len(secret) < minSecretLen {
		return nil, fmt.Errorf("the cluster secret has %d bytes and needs at least %d; make one with `openssl rand -hex 32`",
			len(secret), minSecretLen)
	}
	gossipKey, err := derive(secret, "gossip")
	if err != nil {
		return nil, err
	}
	seed, err := derive(secret, "certificate authority")
	if err != nil {
		return nil, err
	}
	cert, authority, err := issue(ed25519.NewKeyFromSeed(seed))
	if err != nil {
		return nil, fmt.Errorf("derive a certificate from the cluster secret: %w", err)
	}
	return &Identity{gossipKeys: [][]byte{gossipKey}, cert: cert, authorities: []*x509.Certificate{authority}}, nil
}

// Of returns a node's identity. It proves itself by the secret alone, and also
// trusts the holders of accept_secret.
func Of(cfg *config.Config) (*Identity, error) {
	id, err := New(string(cfg.Secret))
	if err != nil || cfg.AcceptSecret == "" {
		return id, err
	}
	if !id.HasSecret() {
		return nil, errors.New("accept_secret needs the cluster secret beside it: set secret_file or COVEY_SECRET")
	}
	other, err := New(string(cfg.AcceptSecret))
	if err != nil {
		return nil, fmt.Errorf("accept_secret: %w", err)
	}
	id.gossipKeys, id.authorities = append(id.gossipKeys, other.gossipKeys...), append(id.authorities, other.authorities...)
	return id, nil
}

// derive must give the same keys in every release, or an upgraded node could
// not join the others.
func derive(secret, purpose string) ([]byte, error) {
	key, err := hkdf.Key(sha256.New, []byte(secret), []byte("covey/1"), purpose, 32)
	if err != nil {
		return nil, fmt.Errorf("derive the %s key from the cluster secret: %w", purpose, err)
	}
	return key, nil
}

// issue signs a fresh key with the authority that every holder of the secret
// can compute. Nothing expires, so a wrong clock cannot split the cluster.
func issue(authorityKey ed25519.PrivateKey) (tls.Certificate, *x509.Certificate, error) {
	notBefore, notAfter := time.Unix(0, 0), time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	template := &x509.Certificate{
		SerialNumber:          big.NewInt(1),
		Subject:               pkix.Name{CommonName: "Covey cluster"},
		NotBefore:             notBefore,
		NotAfter:              notAfter,
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, authorityKey.Public(), authorityKey)
	if err != nil {
		return tls.Certificate{}, nil, err
	}
	authority, err := x509.ParseCertificate(der)
	if err != nil {
		return tls.Certificate{}, nil, err
	}
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return tls.Certificate{}, nil, err
	}
	leaf, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		DNSNames:    []string{nodeName},
		NotBefore:   notBefore,
		NotAfter:    notAfter,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, authority, public, authorityKey)
	if err != nil {
		return tls.Certificate{}, nil, err
	}
	return tls.Certificate{Certificate: [][]byte{leaf}, PrivateKey: private}, authority, nil
}

// HasSecret reports whether the node was given a secret.
func (id *Identity) HasSecret() bool { return len(id.authorities) > 0 }

// GossipKeys returns the AES-256 keys that gossip may come in, the one to send
// with first. Without a secret there are none.
func (id *Identity) GossipKeys() [][]byte { return id.gossipKeys }

func (id *Identity) roots() *x509.CertPool {
	pool := x509.NewCertPool()
	for _, authority := range id.authorities {
		pool.AddCert(authority)
	}
	return pool
}

// ServerTLS returns settings that accept HTTP/2 from holders of the secret
// only, or nil without a secret.
func (id *Identity) ServerTLS() *tls.Config {
	c := id.tlsConfig()
	if c != nil {
		c.ClientAuth, c.ClientCAs = tls.RequireAndVerifyClientCert, id.roots()
	}
	return c
}

// ClientTLS returns settings that talk HTTP/2 to holders of the secret only,
// or nil without a secret.
func (id *Identity) ClientTLS() *tls.Config {
	c := id.tlsConfig()
	if c != nil {
		c.ServerName, c.RootCAs = nodeName, id.roots()
	}
	return c
}

func (id *Identity) tlsConfig() *tls.Config {
	if !id.HasSecret() {
		return nil
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{id.cert},
		NextProtos:   []string{"h2"},
	}
}

// CheckBind refuses a cluster listener that strangers could use. The error
// names the setting that addr came from.
func (id *Identity) CheckBind(setting, addr string) error {
	if id.HasSecret() || IsLoopback(addr) {
		return nil
	}
	return fmt.Errorf("%s address %s is not on loopback, so it needs the cluster secret: set secret_file or COVEY_SECRET", setting, addr)
}

// IsLoopback reports whether addr, a host with or without a port, can be
// reached from this machine only. No name but localhost counts, since what a
// name resolves to can change.
func IsLoopback(addr string) bool {
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		host = strings.Trim(addr, "[]")
	}
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return strings.EqualFold(host, "localhost")
	}
	return ip.Unmap().IsLoopback()
}
