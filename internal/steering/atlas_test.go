package steering

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/geoip"
)

func at(latitude, longitude float64) *config.Location {
	return &config.Location{Latitude: latitude, Longitude: longitude}
}

func threeRegions(t *testing.T) *config.Config {
	return &config.Config{World: config.World{Region: "ap", GeoIP: filepath.Join(t.TempDir(), "city.mmdb"), Regions: []config.Region{
		{Name: "us", Location: at(39, -77.5)}, {Name: "eu", Location: at(50.1, 8.7)}, {Name: "ap", Location: at(35.7, 139.7)},
	}}}
}

func readAtlas(cfg *config.Config) (*atlas, error) {
	db, err := new(Steering).readGeoIP(cfg.GeoIP)
	if err != nil {
		return nil, err
	}
	return newAtlas(cfg, db)
}

func mustAtlas(t *testing.T, cfg *config.Config) *atlas {
	t.Helper()
	a, err := readAtlas(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func expectRanking(t *testing.T, a *atlas, client, resolver, want string) {
	t.Helper()
	subnet, _ := netip.ParseAddr(client)
	var got []string
	for _, c := range a.rank(subnet, netip.MustParseAddr(resolver)) {
		got = append(got, fmt.Sprint(c.region, "/", c.scope))
	}
	if strings.Join(got, " ") != want {
		t.Errorf("%s through %s gets %s, want %s", client, resolver, got, want)
	}
}

func TestRanking(t *testing.T) {
	cfg := threeRegions(t)
	cfg.Regions[0].Networks = []netip.Prefix{netip.MustParsePrefix("10.1.2.0/24")}
	cfg.Regions[1].Networks = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	paris, samoa := at(48.9, 2.4), at(-13.8, -171.8)
	rows := []geoip.Network{{Prefix: "80.0.0.0/12", Place: paris}, {Prefix: "10.9.0.0/20", Place: samoa}, {Prefix: "90.0.0.0/8"}}
	geoip.Write(t, cfg.GeoIP, 6, append(rows, geoip.Network{Prefix: "2001:db8::/32", Place: samoa})...)
	a := mustAtlas(t, cfg)
	const unknown = "127.0.0.1"
	expectRanking(t, a, "80.1.1.0", "10.1.2.3", "eu/12 us/12 ap/12")
	expectRanking(t, a, "2001:db8:1::", unknown, "ap/32 us/32 eu/32") // across the date line
	expectRanking(t, a, "10.9.1.0", unknown, "eu/13 ap/20 us/20")     // networks, then the database
	expectRanking(t, a, "10.1.2.0", unknown, "us/24 eu/24 ap/24")     // the narrower network, then the wider
	expectRanking(t, a, "90.1.1.0", "80.1.1.1", "eu/8 us/8 ap/8")     // The resolver stands in.
	expectRanking(t, a, "", "10.1.2.3", "us/0 eu/0 ap/0")
	expectRanking(t, a, "", unknown, "ap/0 eu/0 us/0")

	if mustAtlas(t, cfg).geoIP != a.geoIP {
		t.Error("an unchanged file was checked again")
	}
	geoip.Write(t, cfg.GeoIP, 4, rows...)
	a = mustAtlas(t, cfg)
	expectRanking(t, a, "2001:db8:1::", "80.1.1.1", "eu/1 us/1 ap/1")
	expectRanking(t, a, "80.1.1.0", unknown, "eu/12 us/12 ap/12")

	cfg.GeoIP, cfg.Regions = "", []config.Region{{Name: "us"}, {Name: "eu"}, {Name: "ap"}}
	expectRanking(t, mustAtlas(t, cfg), "80.1.1.0", unknown, "ap/0 us/0 eu/0")
}

// Every address of a small range is compared with every other in its scope, in random worlds.
func TestScopeCoversNoClientWithAnotherAnswer(t *testing.T) {
	for seed := range uint64(40) {
		random, cfg := rand.New(rand.NewPCG(seed, 0)), threeRegions(t)
		base := netip.MustParseAddr([]string{"198.51.100.0", "2001:db8::"}[seed%2])
		var clients []netip.Addr
		for addr := base; len(clients) < 64; addr = addr.Next() {
			clients = append(clients, addr)
		}
		network := func() netip.Prefix {
			return netip.PrefixFrom(clients[random.IntN(len(clients))], base.BitLen()-random.IntN(7)).Masked()
		}
		var rows []geoip.Network
		for range 5 {
			r := &cfg.Regions[random.IntN(3)]
			r.Networks = append(r.Networks, network())
			rows = append(rows, geoip.Network{Prefix: network().String(), Place: cfg.Regions[random.IntN(3)].Location})
		}
		geoip.Write(t, cfg.GeoIP, 6, rows...)
		a, resolver := mustAtlas(t, cfg), clients[random.IntN(len(clients))]
		rankings := map[netip.Addr][]choice{}
		for _, client := range clients {
			rankings[client] = a.rank(client, resolver)
		}
		for client, ranking := range rankings {
			for i, c := range ranking {
				for other, theirs := range rankings {
					if netip.PrefixFrom(client, c.scope).Contains(other) && (theirs[i] != c || i > 0 && theirs[i-1] != ranking[i-1]) {
						t.Fatalf("seed %d: %s has %v, whose choice %d covers %s with %v", seed, client, ranking, i, other, theirs)
					}
				}
			}
		}
	}
}

func TestUselessDatabasesAreRefused(t *testing.T) {
	cfg := threeRegions(t)
	expectRefusal := func(want string) {
		t.Helper()
		if _, err := readAtlas(cfg); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "city.mmdb") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	geoip.Write(t, cfg.GeoIP, 6, geoip.Network{Prefix: "80.0.0.0/8"})
	expectRefusal("use a database of cities")
	geoip.Write(t, cfg.GeoIP, 6, geoip.Network{Prefix: "80.0.0.0/8", Place: at(0, 0)})
	mustAtlas(t, cfg)
	whole, _ := os.ReadFile(cfg.GeoIP)
	for want, data := range map[string][]byte{"cut short": whole[:len(whole)/2], "damaged": append([]byte("\xff\xff\xff\xff\xff\xff\xff"), whole[7:]...)} {
		if err := os.WriteFile(cfg.GeoIP, data, 0o600); err != nil {
			t.Fatal(err)
		}
		expectRefusal(want)
	}
}
