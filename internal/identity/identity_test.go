package identity

import (
	"bytes"
	"crypto/tls"
	"encoding/hex"
	"net"
	"strings"
	"testing"
)

const secret = "0123456789abcdef0123456789abcdef"

func mustNew(t *testing.T, secret string) *Identity {
	t.Helper()
	id, err := New(secret)
	if err != nil {
		t.Fatal(err)
	}
	return id
}

// handshake returns what each end made of the other.
func handshake(t *testing.T, server, client *tls.Config) (serverErr, clientErr error) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	served := make(chan error, 1)
	go func() {
		conn, err := ln.Accept()
		if err == nil {
			defer conn.Close()
			err = tls.Server(conn, server).Handshake()
		}
		served <- err
	}()
	conn, clientErr := tls.Dial("tcp", ln.Addr().String(), client)
	if clientErr == nil {
		defer conn.Close()
	}
	return <-served, clientErr
}

func TestOnlyHoldersOfTheSecretShakeHands(t *testing.T) {
	a, b, stranger := mustNew(t, secret), mustNew(t, secret), mustNew(t, "the secret of another cluster")
	if s, c := handshake(t, a.ServerTLS(), b.ClientTLS()); s != nil || c != nil {
		t.Errorf("same secret: server %v, client %v", s, c)
	}
	if _, c := handshake(t, stranger.ServerTLS(), a.ClientTLS()); c == nil {
		t.Error("a client accepted a server with another secret")
	}
	trusting := stranger.ClientTLS()
	trusting.RootCAs = a.roots()
	if s, _ := handshake(t, a.ServerTLS(), trusting); s == nil {
		t.Error("a server accepted a client with another secret")
	}
	trusting.Certificates = nil
	if s, _ := handshake(t, a.ServerTLS(), trusting); s == nil {
		t.Error("a server accepted a client with no certificate")
	}
}

func TestKeysAreTheSameInEveryRelease(t *testing.T) {
	for purpose, want := range map[string]string{
		"gossip":                "add3a261756fbe6736a79bbab3df06b7962e2ac350ba0c32c6221eed7d259217",
		"certificate authority": "590f05cf8a670716b9da7c3465f628b4796e94db74cb315b1fedad871f1d26de",
	} {
		if key, err := derive(secret, purpose); err != nil || hex.EncodeToString(key) != want {
			t.Errorf("%s key = %x, %v; want %s", purpose, key, err, want)
		}
	}
	if bytes.Equal(mustNew(t, secret).GossipKeys()[0], mustNew(t, secret+"!").GossipKeys()[0]) {
		t.Error("two secrets gave one gossip key")
	}
}

func TestShortSecretIsRefusedWithoutBeingShown(t *testing.T) {
	_, err := New("hunter2")
	if err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("error = %v", err)
	}
}

func TestOnlyLoopbackIsBoundWithoutASecret(t *testing.T) {
	open, closed := mustNew(t, ""), mustNew(t, secret)
	for addr, allowed := range map[string]bool{
		"127.0.0.1:1": true, "127.9.9.9:0": true, "[::1]:1": true, "localhost:1": true, "[::ffff:127.0.0.1]:1": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false, "localhost.test:1": false, "": false,
	} {
		if err := open.CheckBind("gossip", addr); (err == nil) != allowed {
			t.Errorf("%q without a secret: %v", addr, err)
		}
		if err := closed.CheckBind("gossip", addr); err != nil {
			t.Errorf("%q with a secret: %v", addr, err)
		}
	}
}
