//go:build acme

package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"
)

// TestACMEChallengeLandsOnAnotherEdge has the authority, Pebble, validate only
// at an edge that orders nothing. The edges are processes, because within one
// process certmagic shares challenges by itself.
func TestACMEChallengeLandsOnAnotherEdge(t *testing.T) {
	for _, challenge := range []string{"http-01", "tls-alpn-01"} {
		t.Run(challenge, func(t *testing.T) {
			t.Parallel()
			origin := httptest.NewServer(http.NotFoundHandler())
			defer origin.Close()
			authority := newPebble(t)
			settings, withSite := authority.settings(origin.URL)
			start := edgeStarter(t)

			frontDir := t.TempDir()
			front := start("front", frontDir, settings)
			join := []string{"--join", front.Gossip}
			if challenge == "http-01" {
				authority.start(t, front.Listen, origin.Listener.Addr().String())
			} else {
				authority.start(t, origin.Listener.Addr().String(), front.TLSListen)
				join = append(join, "--listen=")
			}
			firstDir := t.TempDir()
			first, second := start("first", firstDir, withSite, join...), start("second", t.TempDir(), withSite, join...)
			front.await("acme: served key authentication")
			issued := awaitIssued(t, first)
			wantSame := func(who string, n *node) {
				if !awaitIssued(t, n).Equal(issued) {
					t.Errorf("%s ordered a certificate of its own", who)
				}
			}
			wantSame("an edge that started at the same time", second)

			saveFile(t, frontDir, "covey.yaml", withSite)
			front.signal(syscall.SIGHUP)
			wantSame("an edge that got the site by a reload", front)
			wantSame("an edge that joined later", start("late", t.TempDir(), withSite, join...))
			first.signal(syscall.SIGKILL)
			first.wait()
			wantSame("an edge that restarted alone", start("first", firstDir, withSite))
		})
	}
}

func (p pebble) settings(origin string) (plain, withSite string) {
	plain = fmt.Sprintf("acme: true\nacme_email: a@shop.test\nacme_directory: https://%s/dir\nacme_ca: %s\n"+
		"secret: 0123456789abcdef0123456789abcdef\ntls_listen: 127.0.0.1:0\norigin: %s\n", p.addr, p.cert, origin)
	return plain, plain + "sites:\n  - hosts: [shop.test]\n    origins: [" + origin + "]\n"
}

func edgeStarter(t *testing.T) func(id, dir, text string, args ...string) *node {
	return func(id, dir, text string, args ...string) *node {
		return startNode(t, append([]string{"edge", "--id", id, "--data-dir", dir, "--config", saveFile(t, dir, "covey.yaml", text)}, args...)...)
	}
}

func TestACMEReplacesAKeyThatLostItsCertificate(t *testing.T) {
	t.Parallel()
	authority, start := newPebble(t), edgeStarter(t)
	settings, withSite := authority.settings(startCountingOrigin(t, "").URL)
	frontDir, dir := t.TempDir(), t.TempDir()
	front := start("front", frontDir, settings)
	authority.start(t, front.Listen, front.TLSListen)
	n := start("e", dir, withSite, "--join", front.Gossip)
	issued := awaitIssued(t, n)

	// As if a renewal had stored its new key, and no more.
	restartWithOtherKey := func(dirs ...string) {
		t.Helper()
		n.stop()
		other, _ := os.ReadFile(authority.key)
		for _, dir := range dirs {
			keys, _ := filepath.Glob(dir + "/acme/certificates/*/shop.test/shop.test.key")
			if len(keys) != 1 {
				t.Fatalf("found the keys %q", keys)
			}
			saveFile(t, "", keys[0], string(other))
		}
		n = start("e", dir, withSite, "--join", front.Gossip)
		n.await("acme: no usable certificate")
	}
	expectUncertified := func(want string) {
		t.Helper()
		if got := fetch(t, http.DefaultTransport, "http://"+n.Admin+"/metrics").body; !strings.Contains(got, "\ncovey_acme_hosts_uncertified "+want) {
			t.Errorf("the uncertified hosts are not %s", want)
		}
	}
	restartWithOtherKey(dir)
	if !awaitIssued(t, n).Equal(issued) {
		t.Error("it ordered a certificate that its peer had")
	}
	restartWithOtherKey(frontDir, dir)
	expectUncertified("1")
	if awaitIssued(t, n).Equal(issued) {
		t.Error("it serves a certificate whose key is lost")
	}
	expectUncertified("0")
}

// awaitIssued returns the certificate of shop.test, once it is not self-signed.
func awaitIssued(t *testing.T, n *node) *x509.Certificate {
	t.Helper()
	return awaitIssuedFor(t, n.TLSListen, "shop.test")
}

func awaitIssuedFor(t *testing.T, addr, host string) (cert *x509.Certificate) {
	t.Helper()
	poll(t, "the certificate is issued", func() bool {
		conn, err := tls.Dial("tcp", addr, &tls.Config{ServerName: host, InsecureSkipVerify: true})
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		cert = conn.ConnectionState().PeerCertificates[0]
		return strings.Contains(cert.Issuer.CommonName, "Pebble")
	})
	if err := cert.VerifyHostname(host); err != nil {
		t.Error(err)
	}
	return cert
}

type pebble struct {
	dir, addr, cert, key string
	// resolver, if set, replaces one by which every name is 127.0.0.1.
	resolver string
}

func (p pebble) log() string {
	text, _ := os.ReadFile(filepath.Join(p.dir, "log"))
	return string(text)
}

func (p pebble) expectOrders(t *testing.T, want int) {
	t.Helper()
	if got := strings.Count(p.log(), "Issued certificate serial"); got != want {
		t.Errorf("Pebble has issued %d certificates, want %d", got, want)
	}
}

// newPebble picks an address, and borrows httptest's certificate for it.
func newPebble(t *testing.T) pebble {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	pair := lender.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	return pebble{
		dir: dir, addr: lender.Listener.Addr().String(),
		cert: saveFile(t, dir, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))),
		key:  saveFile(t, dir, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))),
	}
}

// start runs Pebble, which validates each kind of challenge at the given address.
func (p pebble) start(t *testing.T, httpAddr, tlsAddr string) {
	_, httpPort, _ := net.SplitHostPort(httpAddr)
	_, tlsPort, _ := net.SplitHostPort(tlsAddr)
	settings := saveFile(t, p.dir, "pebble.json", fmt.Sprintf(
		`{"pebble": {"listenAddress": %q, "certificate": %q, "privateKey": %q, "httpPort": %s, "tlsPort": %s}}`,
		p.addr, p.cert, p.key, httpPort, tlsPort))
	log, err := os.Create(filepath.Join(p.dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	if p.resolver == "" {
		p.resolver = loopbackResolver(t)
	}
	cmd := exec.CommandContext(t.Context(), "pebble", "-config", settings, "-dnsserver", p.resolver)
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		t.Fatalf("this suite needs Pebble (Debian's package pebble): %v", err)
	}
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("log of Pebble:\n%s", p.log())
		}
	})
	poll(t, "Pebble listens", func() bool {
		conn, err := net.Dial("tcp", p.addr)
		return err == nil && conn.Close() == nil
	})
}

// loopbackResolver serves DNS in which every name is 127.0.0.1. Versions of
// Pebble differ in whether they ask by UDP or TCP.
func loopbackResolver(t *testing.T) string {
	answer := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		if q := query.Question[0]; q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass}, A: net.IPv4(127, 0, 0, 1)}}
		}
		_ = w.WriteMsg(reply)
	})
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	udp, err := net.ListenPacket("udp", tcp.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { tcp.Close(); udp.Close() })
	go func() { _ = dns.ActivateAndServe(tcp, nil, answer) }()
	go func() { _ = dns.ActivateAndServe(nil, udp, answer) }()
	return tcp.Addr().String()
}
