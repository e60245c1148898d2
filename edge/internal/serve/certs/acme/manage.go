package acme

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/internal/wait"
)

const (
	firstRetry   = time.Second
	longestRetry = 10 * time.Minute
	// loadTime is for certmagic to read a certificate, which it does in the background.
	loadTime = time.Second
	// A renewal is due with a third of the lifetime left, so at this share it has long been failing.
	overdueShare = 1.0 / 6
)

// manage works until the host has a certificate, which certmagic then renews. By
// itself that gives up on files that it cannot load, such as a new key whose
// certificate is still on its way.
func (c *Client) manage(ctx context.Context, host string) {
	if wait.On(ctx, c.synced) != nil {
		return
	}
	for pause := firstRetry; ; pause = min(2*pause, longestRetry) {
		// This returns at once if the files exist, and otherwise retries the order.
		err := c.magic.ObtainCertAsync(ctx, host)
		if err == nil {
			err = c.magic.ManageAsync(ctx, []string{host})
		}
		if err == nil {
			err = wait.Retry(ctx, loadTime, func() error { return c.checkLoaded(host) })
		}
		if ctx.Err() != nil || err == nil {
			return
		}
		c.log.Warn("acme: no usable certificate yet; trying again", "host", host, "in", pause, "error", err)
		if wait.For(ctx, pause) != nil {
			return
		}
		if err := c.mend(ctx, host); err != nil && ctx.Err() == nil {
			c.log.Warn("acme: cannot replace a damaged certificate", "host", host, "error", err)
		}
	}
}

func (c *Client) checkLoaded(host string) error {
	if len(c.cache.AllMatchingCertificates(host)) == 0 {
		return errors.New("its files cannot be loaded")
	}
	return nil
}

// mend replaces a host's files if they make no certificate: with a peer's, or
// else by clearing the way for an order.
func (c *Client) mend(ctx context.Context, host string) error {
	issuer, names := c.issuer.IssuerKey(), certmagic.StorageKeys
	keys := []string{names.SiteCert(issuer, host), names.SitePrivateKey(issuer, host), names.SiteMeta(issuer, host)}
	// certmagic holds this lock while it stores them, so none is just on its way.
	lock := issueLock + host
	if err := c.storage.Lock(ctx, lock); err != nil {
		return err
	}
	defer func() { _ = c.storage.Unlock(ctx, lock) }()
	// Once this edge's copies are gone, loading fetches the latest from its peers.
	for _, remove := range []func(context.Context, string) error{c.storage.FileStorage.Delete, c.storage.Delete} {
		if !c.damaged(ctx, keys) {
			return nil
		}
		if err := errors.Join(remove(ctx, keys[0]), remove(ctx, keys[1]), remove(ctx, keys[2])); err != nil {
			return err
		}
	}
	return nil
}

// damaged reports whether a certificate, its key and its metadata can be read and
// are of no use. A failure to read may pass, and is no reason to delete them.
func (c *Client) damaged(ctx context.Context, keys []string) bool {
	var files [3][]byte
	for i, key := range keys {
		var err error
		if files[i], err = c.storage.Load(ctx, key); err != nil {
			return false
		}
	}
	_, err := tls.X509KeyPair(files[0], files[1])
	return err != nil || !json.Valid(files[2])
}

// Register adds the metrics of ACME, which read 0 if c is nil.
func (c *Client) Register(metrics prometheus.Registerer) {
	gauge := func(name, help string, share float64) {
		promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return c.hostsBelow(share) })
	}
	gauge("covey_acme_hosts_uncertified", "Hosts left to ACME that have no valid certificate.", 0)
	gauge("covey_acme_hosts_overdue", "Hosts left to ACME that have no certificate with a sixth of its lifetime left.", overdueShare)
}

// hostsBelow counts the hosts that have no certificate with that share of its lifetime left.
func (c *Client) hostsBelow(share float64) (hosts float64) {
	if c == nil {
		return 0
	}
	lasts := func(cert certmagic.Certificate) bool {
		return time.Until(cert.Leaf.NotAfter).Seconds() > share*cert.Leaf.NotAfter.Sub(cert.Leaf.NotBefore).Seconds()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for host := range c.managed {
		if !slices.ContainsFunc(c.cache.AllMatchingCertificates(host), lasts) {
			hosts++
		}
	}
	return hosts
}
