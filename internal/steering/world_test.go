package steering_test

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/geoip"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// These are the regions' public addresses, and subnets that are nearest to eu and to ap.
const (
	us, eu, ap   = "192.0.2.1", "192.0.2.2", "192.0.2.3"
	paris, tokyo = "80.1.2.0/24", "2001:db8:1::/56"
)

type world struct {
	*scenario.World
	t *testing.T
}

func startWorld(t *testing.T, configure func(*config.Config)) world {
	places := []*config.Location{{Latitude: 39, Longitude: -77.5}, {Latitude: 50.1, Longitude: 8.7}, {Latitude: 35.7, Longitude: 139.7}}
	database := filepath.Join(t.TempDir(), "city.mmdb")
	geoip.Write(t, database, 6, geoip.Network{Prefix: "80.0.0.0/12", Place: places[1]}, geoip.Network{Prefix: "2001:db8::/32", Place: places[2]})
	return world{t: t, World: scenario.StartWorld(t, scenario.WorldSetup{Configure: func(cfg *config.Config) {
		cfg.DNSListen, cfg.EdgeDNSListen, cfg.GeoIP = "127.0.0.1:0", "127.0.0.1:0", database
		cfg.PublicAddress = map[string]string{"us": us, "eu": eu, "ap": ap}[cfg.Region] + ":443"
		cfg.Sites = []config.Site{{Hosts: []string{scenario.Host}, Origins: cfg.Origin, SiteOptions: cfg.SiteOptions}}
		for i := range cfg.Regions {
			cfg.Regions[i].Location = places[i]
		}
		cfg.Regions[0].Networks = []netip.Prefix{netip.MustParsePrefix("80.8.0.0/16")}
		if configure != nil {
			configure(cfg)
		}
	}})}
}

// responders returns those of the named regions, or of all that run.
func (w world) responders(regions ...string) (addrs []string) {
	if len(regions) == 0 {
		regions = w.Names()
	}
	for _, name := range regions {
		if c := w.Region(name); c != nil {
			if c.Coordinator() != nil {
				addrs = append(addrs, c.Coordinator().DNSAddr())
			}
			for _, e := range c.Edges() {
				addrs = append(addrs, e.Addrs().DNS)
			}
		}
	}
	return addrs
}

// await waits until each responder of the regions gives the addresses. None may give nothing meanwhile.
func (w world) await(kind uint16, subnet, want string, regions ...string) (last scenario.Resolved) {
	w.t.Helper()
	for _, server := range w.responders(regions...) {
		w.In("us").Await(subnet+" is sent to "+want, func() bool {
			if last = scenario.Resolve(w.t, server, scenario.Host, kind, subnet); last.Rcode != dns.RcodeSuccess || kind == dns.TypeA && last.Addresses == "" {
				w.t.Fatalf("%s answers %+v while a region lives", server, last)
			}
			return last.Addresses == want
		})
	}
	return last
}

func (w world) drain(through, region string, drained bool) *api.DrainResponse {
	w.t.Helper()
	out, err := w.In(through).Edge(0).DrainRegion(w.t.Context(), &api.DrainRequest{Region: region, Drained: drained})
	if err != nil {
		w.t.Fatal(err)
	}
	return out
}

func TestEveryResponderNamesTheNearestLiveRegion(t *testing.T) {
	t.Parallel()
	w := startWorld(t, nil)
	for _, c := range []struct {
		subnet, want string
		scope        int
	}{{paris, eu, 13}, {tokyo, ap, 32}, {"80.8.1.0/24", us, 16}} {
		if got := w.await(dns.TypeA, c.subnet, c.want); got.Scope != c.scope || got.Subnet.String() != c.subnet {
			t.Errorf("%s: %+v, want the scope %d", c.subnet, got, c.scope)
		}
	}
	w.await(dns.TypeA, "", ap, "ap")
	w.await(dns.TypeA, "0.0.0.0/0", eu, "eu")

	w.Kill("eu")
	w.await(dns.TypeA, paris, us)
	w.Restart("eu")
	w.await(dns.TypeA, paris, eu)
	w.Cut("ap")
	w.await(dns.TypeA, tokyo, eu, "us", "eu")
	w.await(dns.TypeA, paris, ap, "ap")
	w.Heal("ap")
	w.await(dns.TypeA, tokyo, ap)

	// Its coordinator still answers probes, and gossip has yet to notice.
	_ = w.Region("eu").KillEdge(w.In("eu").Edge(0))
	w.await(dns.TypeA, paris, us)
}

func TestReloadTakesANewGeoIPFileAndOutlivesADamagedOne(t *testing.T) {
	t.Parallel()
	w := startWorld(t, nil)
	edge := w.In("us").Edge(0)
	reloadAndExpect := func(want string) {
		t.Helper()
		if err := edge.Reload(edge.Config); err != nil {
			t.Fatal(err)
		}
		w.In("us").Await("Paris is sent to "+want, func() bool {
			return scenario.Resolve(t, edge.Addrs().DNS, scenario.Host, dns.TypeA, paris).Addresses == want
		})
	}
	if err := os.Truncate(edge.Config.GeoIP, 100); err != nil {
		t.Fatal(err)
	}
	reloadAndExpect(eu)
	geoip.Write(t, edge.Config.GeoIP, 6, geoip.Network{Prefix: "80.0.0.0/12", Place: edge.Config.FindRegion("ap").Location})
	reloadAndExpect(ap)
}

func TestHungRegionLeavesDNS(t *testing.T) {
	t.Parallel()
	w := startWorld(t, func(cfg *config.Config) { cfg.RegionTimeout = time.Second })
	w.await(dns.TypeA, paris, eu)
	w.Hang("eu")
	w.await(dns.TypeA, paris, us, "us")
	w.Heal("eu")
	w.await(dns.TypeA, paris, eu)
}

func TestOtherRegionsNameTheSitesHome(t *testing.T) {
	t.Parallel()
	w := startWorld(t, nil)
	for _, address := range []string{"192.0.2.12:443", "192.0.2.22:443"} {
		if _, err := w.Region("eu").AddEdge(t.Context(), func(cfg *config.Config) { cfg.PublicAddress = address }); err != nil {
			t.Fatal(err)
		}
	}
	w.await(dns.TypeA, paris, "192.0.2.12 192.0.2.2 192.0.2.22", "us")
	w.Origin.Reply("/", "page", "Content-Type: text/html", "Cache-Control: max-age=600")
	s := w.In("eu")
	s.Get("/", "Sec-Fetch-Dest: document", "Sec-Fetch-Mode: navigate").Expect(200, "page")
	w.await(dns.TypeA, paris, strings.TrimSuffix(s.Holder("/").Config.PublicAddress, ":443"))
}

func TestEmptyAnswersHoldForEveryClient(t *testing.T) {
	t.Parallel()
	w := startWorld(t, nil)
	if got := w.await(dns.TypeAAAA, paris, ""); got.Scope != 0 || !got.Subnet.IsValid() {
		t.Errorf("with no IPv6 anywhere: %+v", got)
	}
	if _, err := w.Region("ap").AddEdge(t.Context(), func(cfg *config.Config) { cfg.PublicAddress = "[2001:db8::3]:443" }); err != nil {
		t.Fatal(err)
	}
	w.await(dns.TypeAAAA, paris, "2001:db8::3")
	w.drain("us", "ap", true)
	w.await(dns.TypeAAAA, tokyo, "")
}

func TestDrainOutlastsRestarts(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	w := startWorld(t, func(cfg *config.Config) {
		if cfg.Region == "eu" {
			cfg.DataDir = folder
		}
	})
	if saved := w.drain("ap", "eu", true).SavedBy; len(saved) != 2 {
		t.Errorf("saved by %q", saved)
	}
	w.drain("us", "eu", true) // A second time changes nothing.
	w.await(dns.TypeA, paris, us)
	w.Kill("eu")
	w.Restart("eu")
	w.AwaitLinked()
	w.await(dns.TypeA, paris, us)

	// This region has no data folders.
	if saved := w.drain("ap", "ap", true).SavedBy; len(saved) != 0 {
		t.Errorf("saved by %q", saved)
	}
	_ = w.Region("ap").KillCoordinator()
	if err := w.Region("ap").StartCoordinator(t.Context()); err != nil {
		t.Fatal(err)
	}
	w.AwaitLinked()
	w.await(dns.TypeA, tokyo, us)

	w.drain("us", "us", true)
	w.await(dns.TypeA, paris, eu) // All are drained, which is better than nothing.
	_ = w.Region("ap").KillCoordinator()
	w.drain("ap", "ap", false)
	w.await(dns.TypeA, paris, ap)

	w.Kill("eu")
	if err := os.WriteFile(filepath.Join(folder, "e1", "drain.1"), []byte("\x00\x00"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := w.StartRegion(t.Context(), "eu"); err == nil || !strings.Contains(err.Error(), "drain.1 is damaged") {
		t.Errorf("starting with a damaged file: %v", err)
	}
}

func TestDrainOfVersion1IsRead(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	if err := os.CopyFS(filepath.Join(folder, "coordinator", "coordinator"), os.DirFS("testdata")); err != nil {
		t.Fatal(err)
	}
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us"}, Configure: func(cfg *config.Config) { cfg.DataDir = folder }})
	if status, err := w.Region("us").Coordinator().Status(t.Context(), new(api.StatusRequest)); !status.GetDrained() {
		t.Errorf("it is not drained: %v", err)
	}
}
