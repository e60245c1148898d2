package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// countingTransports returns one client for each protocol, by name.
func countingTransports(t *testing.T, dials *atomic.Int64) map[string]http.RoundTripper {
	overTCP := func(h2 bool) *http.Transport {
		return &http.Transport{
			TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: h2,
			DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
				dials.Add(1)
				return new(net.Dialer).DialContext(ctx, network, addr)
			},
		}
	}
	h3 := &http3.Transport{
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
		Dial: func(ctx context.Context, addr string, tlsConfig *tls.Config, quicConfig *quic.Config) (*quic.Conn, error) {
			dials.Add(1)
			return quic.DialAddr(ctx, addr, tlsConfig, quicConfig)
		},
	}
	t.Cleanup(func() { h3.Close() })
	return map[string]http.RoundTripper{"h1": overTCP(false), "h2": overTCP(true), "h3": h3}
}

func TestConfigurationReloadsUnderLiveConnections(t *testing.T) {
	t.Parallel()
	dir, first, second := t.TempDir(), startCountingOrigin(t, "first"), startCountingOrigin(t, "second")
	configure := func(origin countingOrigin, hosts, more string) string {
		return saveFile(t, dir, "covey.yaml", fmt.Sprintf("sites:\n  - hosts: [%s]\n    origins: %s\n%s", hosts, origin.URL, more))
	}
	n := startNode(t, "serve", "--tls-listen=127.0.0.1:0", "--config", configure(first, "127.0.0.1, old.test", ""))
	var dials atomic.Int64
	transports, base := countingTransports(t, &dials), "https://"+n.TLSListen
	expect := func(host, path string, status int, body string) {
		t.Helper()
		for name, via := range transports {
			if got := fetch(t, via, base+path, "Host", host); got.status != status || !strings.HasPrefix(got.body, body) {
				t.Errorf("%s%s over %s: %+v, want %d %q", host, path, name, got, status, body)
			}
		}
	}
	expect("", "/cached", http.StatusOK, "first 1")
	expect("new.test", "/", http.StatusMisdirectedRequest, "")
	var downloads []func()
	for name, via := range transports {
		downloads = append(downloads, beginSlow(t, via, base+"/slow/"+name))
	}

	configure(second, "127.0.0.1, new.test", "memory: 1GiB\nrules:\n  - set_headers: {X-Reloaded: yes}\n")
	n.signal(syscall.SIGHUP)
	if got := n.await("some changes take a restart").Settings; !slices.Equal(got, []string{"memory"}) {
		t.Errorf("said that %q take a restart", got)
	}
	n.await("reloaded")
	close(first.release)
	for _, finish := range downloads {
		finish()
	}
	expectNewSettings := func(reloadMetric string) {
		t.Helper()
		expect("", "/cached", http.StatusOK, "first 1")
		expect("new.test", "/", http.StatusOK, "second 1")
		expect("old.test", "/", http.StatusMisdirectedRequest, "")
		if got := fetch(t, transports["h3"], base+"/cached"); got.header.Get("X-Reloaded") != "yes" {
			t.Errorf("a hit lacks the new rule's header: %v", got.header)
		}
		if got := fetch(t, http.DefaultTransport, "http://"+n.Admin+"/metrics"); !strings.Contains(got.body, "\ncovey_config_last_reload_successful "+reloadMetric) {
			t.Errorf("the reload metric is not %s", reloadMetric)
		}
	}
	expectNewSettings("1")

	configure(first, "old.test", "rules:\n  - tll: 1h\n")
	n.signal(syscall.SIGHUP)
	if got := n.await("reload refused").Error; !strings.Contains(got, `covey.yaml:5: unknown key "tll"; did you mean ttl?`) {
		t.Errorf("refused with %q", got)
	}
	expectNewSettings("0")
	if got := dials.Load(); got != int64(len(transports)) {
		t.Errorf("%d connections for %d clients", got, len(transports))
	}
}
