//go:build acme && linux

package main

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/geoip"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// hub is the test's own address among the machines. The origin, Pebble and Unbound are there.
const hub = "10.0.0.1"

// TestManualsThreeMachinesMakeACDN follows docs/regions.md. Each machine is a network namespace, and none has a way
// out of the test's own.
func TestManualsThreeMachinesMakeACDN(t *testing.T) {
	if !isolated(t) {
		return
	}
	page, dir := projectFile(t, "docs/regions.md"), t.TempDir()
	block := func(label, start string) string {
		for _, b := range codeBlock.FindAllStringSubmatch(page, -1) {
			if b[1] == label && strings.HasPrefix(b[2], start) {
				return b[2]
			}
		}
		t.Fatalf("the page has no %s that starts with %q", label, start)
		return ""
	}
	shell(t, "mount -t tmpfs none /run; ip link set lo up; ip link add world up type bridge; ip addr add "+hub+"/32 dev world; ip route add default dev world")
	shell(t, "mount --bind "+saveFile(t, dir, "hosts", hub+" origin.example.com acme.example.com\n")+" /etc/hosts")
	saveFile(t, dir, "covey.yaml", block("yaml", "listen:"))
	saveFile(t, dir, "secret", rand.Text())
	const osaka, frankfurt = "2001:db8:1::/56", "198.51.100.0/24"
	geoip.Write(t, filepath.Join(dir, "city.mmdb"), 6,
		geoip.Network{Prefix: "2001:db8::/32", Place: &config.Location{Latitude: 34.7, Longitude: 135.5}},
		geoip.Network{Prefix: "198.51.0.0/16", Place: &config.Location{Latitude: 40.7, Longitude: -74}})

	startManualsOrigin(t)
	authority := newPebble(t)
	authority.addr, authority.resolver = hub+":14000", startUnbound(t, block("zone", ""))
	authority.start(t, ":80", ":443")
	machines, addresses := map[string]*node{}, map[string]string{}
	for line := range strings.Lines(block("sh", "covey serve")) {
		args := strings.Fields(strings.Replace(line, "/etc/covey", dir, 1))[1:]
		name := args[slices.Index(args, "--region")+1]
		addresses[name], _, _ = net.SplitHostPort(args[slices.Index(args, "--public-address")+1])
		shell(t, fmt.Sprintf(`ip netns add %[1]s; ip link add %[1]s type veth peer name eth0 netns %[1]s; ip link set dev %[1]s master world up
			nsenter --net=/run/netns/%[1]s sh -ec 'ip link set lo up; ip addr add %[2]s/32 dev eth0; ip link set eth0 up; ip route add default dev eth0'`, name, addresses[name]))
		machines[name] = startProcess(t, onMachine(t, name, append(args, "--id", "cdn-"+name, "--data-dir", t.TempDir(), "--origin-ca", authority.cert,
			"--acme-ca", authority.cert, "--acme-directory", "https://acme.example.com:14000/dir", "--dns-ttl=1s")...))
	}
	covey := func(machine string, args ...string) string {
		out, err := onMachine(t, machine, args...).CombinedOutput()
		if err != nil {
			t.Fatalf("covey %s: %v\n%s", args, err, out)
		}
		return string(out)
	}
	// expectSession compares what a command prints with what the page shows.
	expectSession := func(machine, command string) {
		t.Helper()
		_, shown, _ := strings.Cut(page, "$ covey "+command+"\n")
		shown, _, _ = strings.Cut(shown, "```")
		shown, _, _ = strings.Cut(shown, "$ ")
		got := covey(machine, strings.Fields(command)...)
		if number := regexp.MustCompile(`\d+`); number.ReplaceAllString(got, "1") != number.ReplaceAllString(shown, "1") {
			t.Errorf("covey %s prints\n%s\nand the manual shows\n%s", command, got, shown)
		}
	}
	for name := range machines {
		poll(t, "the regions are linked", func() bool {
			status := covey(name, "status")
			return !strings.Contains(status, "unreachable") && !strings.Contains(status, "\nPurges ")
		})
	}
	if heading, _, _ := strings.Cut(block("text", "REGION"), "\n"); !strings.HasPrefix(covey("eu", "status"), heading) {
		t.Errorf("the status does not begin with %s", heading)
	}

	awaitAddress := func(subnet, region string) {
		t.Helper()
		poll(t, "Unbound sends "+subnet+" to "+region, func() bool {
			return scenario.Resolve(t, authority.resolver, "www.example.com", dns.TypeA, subnet).Addresses == addresses[region]
		})
	}
	awaitAddress(frankfurt, "eu")
	command, shown, _ := strings.Cut(block("console", "$ dig "), "\n")
	poll(t, "dig prints "+shown, func() bool {
		out, _ := exec.Command("dig", strings.Fields(command)[2:]...).Output()
		return string(out) == shown
	})
	// Had the last answer too wide a scope, Unbound would give it again.
	for subnet, region := range map[string]string{"198.51.101.0/24": "us", osaka: "ap"} {
		if got := scenario.Resolve(t, authority.resolver, "www.example.com", dns.TypeA, subnet); got.Addresses != addresses[region] {
			t.Errorf("%s is sent to %+v, want %s", subnet, got, region)
		}
	}
	if got := scenario.Resolve(t, authority.resolver, "www.example.com", dns.TypeAAAA, osaka); got.Rcode != dns.RcodeSuccess || got.Addresses != "" {
		t.Errorf("AAAA: %+v", got)
	}

	// visit returns the different bodies that the regions serve. The origin never repeats one.
	visit := func(path string) (bodies []string) {
		for _, region := range []string{"eu", "ap", "us"} {
			bodies = append(bodies, fetch(t, &http.Transport{
				DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
				DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
					return new(net.Dialer).DialContext(ctx, network, addresses[region]+":443")
				},
			}, "https://www.example.com"+path).body)
		}
		return slices.Compact(bodies)
	}
	serials := map[string]bool{}
	for name := range machines {
		serials[awaitIssuedFor(t, addresses[name]+":443", "www.example.com").SerialNumber.String()] = true
	}
	if authority.expectOrders(t, 1); len(serials) != 1 {
		t.Errorf("the regions have %d certificates", len(serials))
	}
	poll(t, "the regions fetch through the shield", func() bool { return len(visit("/"+rand.Text())) == 1 })
	before := visit("/")
	expectSession("eu", "purge --url https://www.example.com/")
	for _, body := range visit("/") {
		if slices.Contains(before, body) || !strings.HasPrefix(body, "version ") {
			t.Errorf("%q is served after the purge of %q", body, before)
		}
	}

	expectSession("ap", "drain eu")
	awaitAddress(frankfurt, "us")
	expectSession("us", "drain eu --undo")
	awaitAddress(frankfurt, "eu")

	machines["eu"].signal(syscall.SIGSTOP)
	began := time.Now()
	poll(t, "a responder leaves the silent region out", func() bool {
		return scenario.Resolve(t, addresses["ap"]+":53", "www.example.com", dns.TypeA, frankfurt).Addresses == addresses["us"]
	})
	t.Log("a silent region left the answers after", time.Since(began))
	awaitAddress(frankfurt, "us")
}

// isolated reports whether the test runs in namespaces of its own. If not, it runs it there.
func isolated(t *testing.T) bool {
	const inside = "COVEY_TEST_ISOLATED"
	if os.Getenv(inside) != "" {
		return true
	}
	t.Parallel()
	args := []string{"--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"}
	if os.Getuid() != 0 {
		args = append(args, "--map-root-user")
	}
	cmd := exec.CommandContext(t.Context(), "unshare", append(args, os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")...)
	cmd.Env = []string{inside + "=1", "PATH=" + os.Getenv("PATH") + ":/usr/sbin:/sbin"}
	out, err := cmd.CombinedOutput()
	if t.Log(string(out)); err != nil {
		t.Error(err)
	}
	return false
}

func shell(t *testing.T, script string) {
	t.Helper()
	if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// onMachine is coveyProcess in a machine's namespace, where it can have the ports that its settings name.
func onMachine(t *testing.T, machine string, args ...string) *exec.Cmd {
	cmd := coveyProcess(t, args...)
	nsenter, err := exec.LookPath("nsenter")
	cmd.Path, cmd.Err = nsenter, err
	cmd.Args = slices.Concat([]string{"nsenter", "--net=/run/netns/" + machine, "env", "-u", "COVEY_LISTEN", "-u", "COVEY_ADMIN"}, cmd.Args)
	return cmd
}

func startManualsOrigin(t *testing.T) {
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		fmt.Fprint(w, "version ", rand.Text())
	}))
	origin.Listener.Close()
	var err error
	if origin.Listener, err = net.Listen("tcp", hub+":443"); err != nil {
		t.Fatal(err)
	}
	origin.StartTLS()
	t.Cleanup(origin.Close)
}

// startUnbound runs a resolver whose root zone is the given records, and which passes clients' subnets on.
func startUnbound(t *testing.T, records string) (addr string) {
	dir := t.TempDir()
	root := ". 3600 IN NS root.test.\nroot.test. 3600 IN A 127.0.0.1\n"
	settings := fmt.Sprintf(`server:
  interface: %s
  access-control: 0.0.0.0/0 allow
  directory: %q
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  do-ip6: no
  root-hints: %q
  module-config: "subnetcache iterator"
  send-client-subnet: 0.0.0.0/0
  infra-host-ttl: 1
auth-zone:
  name: "."
  zonefile: %q
  for-downstream: no
  fallback-enabled: no
`, hub, dir, saveFile(t, dir, "hints", root), saveFile(t, dir, "zone", ". 3600 IN SOA root.test. . 1 3600 600 86400 1\n"+root+records))
	var log strings.Builder
	cmd := exec.CommandContext(t.Context(), "unbound", "-d", "-c", saveFile(t, dir, "unbound.conf", settings))
	cmd.Stdout, cmd.Stderr = &log, &log
	if err := cmd.Start(); err != nil {
		t.Fatalf("this test needs Unbound (Debian's package unbound): %v", err)
	}
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("log of Unbound:\n%s", &log)
		}
	})
	poll(t, "Unbound listens", func() bool {
		conn, err := net.Dial("tcp", hub+":53")
		return err == nil && conn.Close() == nil
	})
	return hub + ":53"
}
