//go:build etcd

package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/covey-cdn/covey/internal/config"
)

// loopbackKeyPair writes a certificate that serves as authority, server and client.
func loopbackKeyPair(t *testing.T) (certFile, keyFile string) {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
		KeyUsage:    x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	template.Subject.CommonName = "test"
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	certFile, keyFile = filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	if err := errors.Join(certErr, keyErr,
		os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600),
		os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600)); err != nil {
		t.Fatal(err)
	}
	return certFile, keyFile
}

// startThreeMembers runs an etcd that wants client certificates, and points cfg at it.
func startThreeMembers(t *testing.T, cfg *config.Config) (members []*exec.Cmd) {
	cert, key := loopbackKeyPair(t)
	cfg.EtcdCA, cfg.EtcdCert, cfg.EtcdKey = cert, cert, key
	peers := []string{freeURL(t), freeURL(t), freeURL(t)}
	all := fmt.Sprintf("m0=%s,m1=%s,m2=%s", peers[0], peers[1], peers[2])
	for i, peer := range peers {
		clients := strings.Replace(freeURL(t), "http", "https", 1)
		members = append(members, startEtcd(t, clients, peer, all, "--name", fmt.Sprint("m", i),
			"--cert-file", cert, "--key-file", key, "--trusted-ca-file", cert, "--client-cert-auth"))
		cfg.Etcd = append(cfg.Etcd, clients)
	}
	return members
}

func TestLeaderOutlastsAHungFollowerOfEtcd(t *testing.T) {
	var members []*exec.Cmd
	c := withCoordinators(newCluster(t, 0, func(cfg *config.Config) {
		members, cfg.PurgeLogRecords = startThreeMembers(t, cfg), 2
	}), 2)
	secure, err := c.cfg.EtcdTLS()
	c.check(err)
	client, err := clientv3.New(clientv3.Config{Endpoints: c.cfg.Etcd, TLS: secure, Logger: zap.NewNop()})
	c.check(err)
	defer client.Close()
	leads := slices.IndexFunc(c.cfg.Etcd, func(endpoint string) bool {
		status, err := client.Status(c.ctx, endpoint)
		return err == nil && status.Leader == status.Header.MemberId
	})
	term := func() int64 { return c.edges[0].Members.Coordinators()[0].Term }
	c.eventually("gossip tells of the leader", func() bool { return len(c.edges[0].Members.Coordinators()) == 2 && term() > 0 })
	first, sequence := term(), c.purge(byURL, "a.test/0").Sequence

	// A lease's stream is on one member, so each follower hangs in turn, for longer than a lease.
	for _, member := range slices.Delete(slices.Clone(members), leads, leads+1) {
		c.check(member.Process.Signal(syscall.SIGSTOP))
		var longest time.Duration
		for range 60 {
			began := time.Now()
			if sequence++; c.purge(byURL, "a.test/1").Sequence != sequence {
				t.Fatalf("record %d was lost or repeated", sequence)
			}
			longest = max(longest, time.Since(began))
			time.Sleep(100 * time.Millisecond)
		}
		t.Logf("the slowest purge took %v", longest.Round(10*time.Millisecond))
		c.check(member.Process.Signal(syscall.SIGCONT))
		c.eventually("the follower has caught up", func() bool {
			one, err := clientv3.New(clientv3.Config{Endpoints: []string{c.cfg.Etcd[slices.Index(members, member)]}, TLS: secure, Logger: zap.NewNop()})
			c.check(err)
			defer one.Close()
			_, err = one.Get(c.ctx, "any")
			return err == nil
		})
	}
	if now := term(); now != first {
		t.Errorf("the term went from %d to %d", first, now)
	}

	// Whatever the followers delivered late, the log still opens.
	c.check(members[leads].Process.Signal(syscall.SIGSTOP))
	deposed, began := c.coordinator, time.Now()
	c.check(deposed.Close())
	c.awaitLeader(deposed, 2)
	t.Logf("with both leaders gone, failover took %v", time.Since(began).Round(10*time.Millisecond))
	if got := c.purge(byURL, "a.test/2").Sequence; got != sequence+1 {
		t.Errorf("after record %d came %d", sequence, got)
	}
}
