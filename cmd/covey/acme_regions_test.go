//go:build acme

package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/run/delay"
)

// Pebble validates only in a region that has no site, and so orders nothing.
func TestACMEOrdersAndRenewsOnceForAllRegions(t *testing.T) {
	t.Parallel()
	authority := newPebble(t)
	settings, withSite := authority.settings(startCountingOrigin(t, "").URL)
	var ports sync.Map
	regions, dirs, ways := "region_listen: 127.0.0.1:0\nregions:\n", map[string]string{}, map[string]*delay.Proxy{}
	for _, name := range []string{"a", "b", "front"} {
		way, err := delay.Start(func() []string {
			if port, running := ports.Load(name); running {
				return []string{port.(string)}
			}
			return nil
		}, 0)
		if err != nil {
			t.Fatal(err)
		}
		defer way.Close()
		dirs[name], ways[name] = t.TempDir(), way
		regions += fmt.Sprintf("  - {name: %s, addresses: [%q]}\n", name, way.Addr())
	}
	start := func(name, text string) *node {
		n := startNode(t, "serve", "--region", name, "--region-timeout=30s", "--data-dir", dirs[name], "--config", saveFile(t, dirs[name], "covey.yaml", text+regions))
		ports.Store(name, n.RegionListen)
		return n
	}
	front := start("front", settings)
	authority.start(t, front.Listen, front.TLSListen)
	// Both get the site at once, when they are linked.
	startBoth := func() (a, b *node) {
		a, b = start("a", settings), start("b", settings)
		for _, n := range []*node{a, b, front} {
			poll(t, "the regions are linked", func() bool { return !strings.Contains(runHere(t, "status", "--admin", n.Admin).stdout, "unreachable") })
		}
		for name, n := range map[string]*node{"a": a, "b": b} {
			saveFile(t, dirs[name], "covey.yaml", withSite+regions)
			n.signal(syscall.SIGHUP)
		}
		return a, b
	}
	a, b := startBoth()
	front.await("acme: served key authentication")
	issued := awaitIssued(t, a)
	if !awaitIssued(t, b).Equal(issued) {
		t.Error("the regions have different certificates")
	}
	authority.expectOrders(t, 1)

	a.stop()
	b.stop()
	for _, dir := range dirs {
		ageCertificate(t, dir, time.Hour)
	}
	a, b = startBoth()
	renewed := awaitIssued(t, a)
	if renewed.Equal(issued) || !awaitIssued(t, b).Equal(renewed) {
		t.Error("the regions do not share a renewed certificate")
	}
	authority.expectOrders(t, 2)

	a.stop()
	b.stop()
	ways["a"].Hang()
	if b = start("b", withSite); !awaitIssued(t, b).Equal(renewed) {
		t.Error("a region does not serve its certificate while another hangs")
	}
	b.stop()
	ways["a"].Cut()
	ageCertificate(t, dirs["b"], 4*time.Second)
	if awaitIssued(t, start("b", withSite)).Equal(renewed) {
		t.Error("a region that is cut off from the first has not renewed")
	}
	authority.expectOrders(t, 3)
}

// ageCertificate replaces a node's certificate by one that is about to expire.
func ageCertificate(t *testing.T, dir string, left time.Duration) {
	t.Helper()
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{DNSNames: []string{"shop.test"}, NotBefore: time.Now().AddDate(0, -3, 0), NotAfter: time.Now().Add(left)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	folders, _ := filepath.Glob(dir + "/acme/certificates/*/shop.test")
	if err != nil || len(folders) != 1 {
		t.Fatalf("found the certificates %q: %v", folders, err)
	}
	private, _ := x509.MarshalECPrivateKey(key)
	saveFile(t, folders[0], "shop.test.key", string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private})))
	saveFile(t, folders[0], "shop.test.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
}
