package main

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/covey-cdn/covey/internal/run/delay"
)

// A way is an address for a region whose port is not known yet.
type way struct {
	*delay.Proxy
	to atomic.Pointer[[]string]
}

func startWay(t *testing.T) *way {
	w := new(way)
	w.to.Store(new([]string))
	var err error
	if w.Proxy, err = delay.Start(func() []string { return *w.to.Load() }, 0); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(w.Close)
	return w
}

// saveRegions writes a file with the regions us and eu, and more after them.
func saveRegions(t *testing.T, dir, us, eu, more string) string {
	saveFile(t, dir, "secret", "the secret of all regions\r\n")
	return saveFile(t, dir, "covey.yaml", fmt.Sprintf(
		"secret_file: secret\nregion_timeout: 30s\nregions:\n  - {name: us, addresses: [%q]}\n  - {name: eu, addresses: [%q]}\n%s", us, eu, more))
}

func TestTwoServersAreRegions(t *testing.T) {
	t.Parallel()
	dir, ways := t.TempDir(), map[string]*way{"us": startWay(t), "eu": startWay(t), "ap": startWay(t)}
	origin := "origin: " + startCountingOrigin(t, "copy").URL
	file := saveRegions(t, dir, ways["us"].Addr(), ways["eu"].Addr(), origin)
	start := func(region string, args ...string) *node {
		n := startNode(t, append(args, "--config", file, "--region", region, "--region-listen", "127.0.0.1:0")...)
		ways[region].to.Store(&[]string{n.RegionListen})
		return n
	}
	says := func(n *node, want string, args ...string) {
		t.Helper()
		poll(t, fmt.Sprint(args, " says ", want), func() bool {
			return strings.Contains(strings.Join(strings.Fields(runHere(t, append(args, "--admin", n.Admin)...).stdout), " "), want)
		})
	}
	get := func(n *node) string {
		return fetch(t, http.DefaultTransport, "http://"+n.Listen+"/logo.png", "Host", "a.test").body
	}

	us, stranger := start("us", "serve"), start("eu", "serve", "--secret", "some other secret, by mistake")
	says(us, "eu: "+ways["eu"].Addr()+" has another secret", "status")
	stranger.signal(syscall.SIGKILL)
	eu := start("eu", "serve", "--compress=false")
	says(us, "region eu differs in compress", "status")
	says(eu, "us acknowledged", "purge", "--tag=none")
	says(us, "eu acknowledged", "purge", "--tag=none")

	first := get(eu)
	says(us, "fresh for", "explain", "a.test/logo.png")
	runHere(t, "purge", "--tag=pictures", "--admin", us.Admin).expect(t, 0, "eu      acknowledged")
	second := get(eu)
	if second == first {
		t.Errorf("eu still serves %q", first)
	}

	// us has no data_dir, but ends its log in good order.
	us.signal(syscall.SIGTERM)
	us.wait()
	runHere(t, "purge", "--tag=none", "--admin", eu.Admin).expect(t, 0, "us      absent")
	us = start("us", "serve")
	says(us, "eu acknowledged", "purge", "--tag=none")
	if got := get(eu); got != second {
		t.Errorf("the restart of us cost eu its copy: %q, then %q", second, got)
	}

	saveRegions(t, dir, ways["us"].Addr(), ways["eu"].Addr(), fmt.Sprintf("  - {name: ap, addresses: [%q]}\n%s", ways["ap"].Addr(), origin))
	ap := start("ap", "serve")
	says(ap, `region us does not have "ap" among its other regions`, "status")
	us.signal(syscall.SIGHUP)
	says(us, "ap acknowledged", "purge", "--tag=none")
	says(ap, "us up", "status")
}
