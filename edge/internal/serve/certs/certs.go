// Package certs chooses the certificate for each TLS handshake on the public
// listener: from files, which it watches, from an ACME authority, or self-signed.
package certs

import (
	"context"
	"crypto/tls"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

// watchInterval is how often files are looked at. Polling also sees the
// symbolic links that Kubernetes and certbot swap.
const watchInterval = 2 * time.Second

// Issuer obtains certificates by itself.
type Issuer interface {
	// Certificate returns nil if it has none for the handshake.
	Certificate(*tls.ClientHelloInfo) *tls.Certificate
}

// Set is the certificates of one configuration.
type Set struct {
	sites      *config.Matcher
	files      map[paths]*keyPair
	general    *keyPair // the top-level tls_cert, or nil
	selfSigned *tls.Certificate
}

// Load reads the certificates that cfg names.
func Load(cfg *config.Config) (*Set, error) {
	s := &Set{sites: cfg.Matcher(), files: make(map[paths]*keyPair)}
	all := []paths{{cfg.TLSCert, cfg.TLSKey}}
	for _, site := range s.sites.Sites() {
		all = append(all, paths{site.TLSCert, site.TLSKey})
	}
	for _, p := range all {
		if p.cert != "" && s.files[p] == nil {
			pair := &keyPair{paths: p}
			if _, err := pair.refresh(); err != nil {
				return nil, err
			}
			s.files[p] = pair
		}
	}
	s.general = s.files[all[0]]
	return s, nil
}

// Uncovered lists the sites' host names that no file has a certificate for.
func (s *Set) Uncovered() (hosts []string) {
	for _, site := range s.sites.Sites() {
		for _, host := range site.Hosts {
			if site.TLSCert == "" && host != "*" && !s.generalCovers(host) {
				hosts = append(hosts, host)
			}
		}
	}
	return hosts
}

func (s *Set) generalCovers(host string) bool {
	return s.general != nil && s.general.current.Load().Leaf.VerifyHostname(host) == nil
}

// Chooser picks from the current Set.
type Chooser struct {
	// Issuer, if any, is set before the first handshake.
	Issuer Issuer
	set    atomic.Pointer[Set]
}

// Use makes next the set for the handshakes from now on.
func (c *Chooser) Use(next *Set) (err error) {
	hosts := slices.DeleteFunc(next.Uncovered(), func(host string) bool { return !isASCII(host) })
	// Whoever has accepted the self-signed certificate need not do so again.
	if old := c.set.Load(); old != nil && slices.Equal(old.Uncovered(), next.Uncovered()) {
		next.selfSigned = old.selfSigned
	} else if next.selfSigned, err = SelfSigned(hosts...); err != nil {
		return err
	}
	c.set.Store(next)
	return nil
}

func isASCII(s string) bool { return !strings.ContainsFunc(s, func(r rune) bool { return r >= 0x80 }) }

// GetCertificate is for tls.Config.
func (c *Chooser) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	s := c.set.Load()
	if site := s.sites.Site(hello.ServerName); site != nil && site.TLSCert != "" {
		return s.files[paths{site.TLSCert, site.TLSKey}].current.Load(), nil
	}
	if c.Issuer != nil && !s.generalCovers(hello.ServerName) {
		if cert := c.Issuer.Certificate(hello); cert != nil {
			return cert, nil
		}
	}
	if s.general != nil {
		return s.general.current.Load(), nil
	}
	return s.selfSigned, nil
}

// Watch reloads the files that change, until ctx ends.
func (c *Chooser) Watch(ctx context.Context, log *slog.Logger) {
	for range wait.Ticks(ctx, watchInterval) {
		for _, pair := range c.set.Load().files {
			switch changed, err := pair.refresh(); {
			case err != nil:
				log.Warn("keeping the old certificate", "error", err)
			case changed:
				log.Info("certificate reloaded", "file", pair.cert, "expires", pair.current.Load().Leaf.NotAfter)
			}
		}
	}
}
