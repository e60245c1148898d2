package config

import (
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const twoRegions = `secret: 0123456789abcdef
regions:
  - {name: us, addresses: us.cdn.example.com, location: [39.0, -77.5]}
  - {name: eu, addresses: [192.0.2.10:7951, "2001:db8::1"], location: [50.1, 8.7], networks: [198.51.100.0/24]}
shield: eu
sites:
  - {hosts: [a.test], origins: [http://origin.test], shield: us}
  - {hosts: [b.test], origins: [http://origin.test]}
  - {hosts: [c.test], origins: [http://origin.test], shield: ""}
`

func TestRegionsAreRead(t *testing.T) {
	cfg := mustLoad(t, twoRegions, nil, "--region", "eu", "--region-listen", ":7950")
	want := []Region{
		{Name: "us", Addresses: []string{"us.cdn.example.com:7950"}, Location: &Location{39, -77.5}},
		{
			Name: "eu", Addresses: []string{"192.0.2.10:7951", "[2001:db8::1]:7950"}, Location: &Location{50.1, 8.7},
			Networks: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")},
		},
	}
	if !reflect.DeepEqual(cfg.Regions, want) {
		t.Errorf("regions = %+v", cfg.Regions)
	}
	if got := []string{cfg.Sites[0].Shield, cfg.Sites[1].Shield, cfg.Sites[2].Shield}; !slices.Equal(got, []string{"us", "eu", ""}) {
		t.Errorf("shields = %q", got)
	}
}

func TestBadRegionsAreRefusedByServersAndByCheck(t *testing.T) {
	dir := t.TempDir()
	damaged := writeFile(t, dir, "city.mmdb", "\x1f\x8b not unpacked")
	for _, c := range []struct{ old, new, region, want string }{
		{"shield: us", "shield: usa", "eu", `:7: shield: "usa" is not one of the regions: us, eu`},
		{"shield: eu", "shield: ap", "eu", `:5: shield: "ap" is not one of the regions`},
		{"", "", "ap", `region: "ap" is not one of the regions: us, eu`},
		{"name: eu", "name: us", "us", ":4: regions: two regions are named us"},
		{"name: eu, ", "", "us", ":4: regions: a region needs a name"},
		{"name: eu", "name: EU West", "us", `"EU West" is not a name of`},
		{"addresses: us.cdn.example.com, ", "", "us", ":3: regions: us needs addresses"},
		{"us.cdn.example.com", `"https://us.test"`, "us", "is not a host or host:port"},
		{"us.cdn.example.com", `"192.0.2.10:7951"`, "us", "us and eu both have the address 192.0.2.10:7951"},
		{"-77.5]", "-77.5], networks: 198.51.100.0/24", "us", "us and eu both have the network"},
		{"[39.0, -77.5]", "[-122.3, 47.6]", "us", `"-122.3" is not a latitude`},
		{"[39.0, -77.5]", "[39.0, NaN]", "us", `"NaN" is not a longitude`},
		{"[39.0, -77.5]", "Virginia", "us", "needs a latitude and a longitude"},
		{"addresses: us", "address: us", "us", "did you mean addresses?"},
		{"secret: 0123456789abcdef\n", "", "us", "regions: they need the cluster secret"},
		{", location: [39.0, -77.5]}\n", "}\n", "us", "geoip: region us needs a location"},
		{"shield: eu", "geoip: " + damaged, "us", "not a database in MaxMind's format"},
		{"shield: eu", "geoip: " + filepath.Join(dir, "none.mmdb"), "us", "none.mmdb: no such file"},
		{"shield: eu", "geoip: " + dir, "us", "is not a file"},
	} {
		text := strings.Replace(twoRegions, c.old, c.new, 1)
		if strings.Contains(c.want, "needs a location") {
			text += "geoip: city.mmdb\n"
		}
		for _, role := range []Role{{Edge: true, Cluster: true}, {Coordinator: true, Cluster: true}, {Edge: true, Coordinator: true}, checker} {
			src := Source{Role: role, File: writeFile(t, dir, "covey.yaml", text), Environ: []string{
				"COVEY_REGION=" + c.region, "COVEY_REGION_LISTEN=:7950", "COVEY_DNS_LISTEN=:53", "COVEY_EDGE_DNS_LISTEN=:54",
			}}
			if _, err := src.Load(); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%+v, with %q for %q: error = %v, want %q", role, c.new, c.old, err, c.want)
			}
		}
	}
}

func TestNodeMustSayItsRegion(t *testing.T) {
	file := writeFile(t, t.TempDir(), "covey.yaml", twoRegions)
	for _, c := range []struct {
		src  *Source
		want string
	}{
		{&Source{Role: Role{Edge: true, Cluster: true}, File: file}, "with --region: us, eu"},
		{&Source{Role: Role{Edge: true, Coordinator: true}, File: file, Environ: []string{"COVEY_REGION=eu"}}, "give --region-listen"},
		{&Source{Role: Role{Coordinator: true, Cluster: true}, Environ: []string{"COVEY_REGION=eu"}}, `"eu" is not a region, since there are none`},
		{&Source{Role: Role{Coordinator: true, Cluster: true}, Environ: []string{"COVEY_REGION_LISTEN=:7950"}}, "there are no regions"},
	} {
		if _, err := c.src.Load(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("error = %v, want %q", err, c.want)
		}
	}
	if _, err := (&Source{Role: checker, File: file}).Load(); err != nil {
		t.Errorf("check refuses the file that all regions share: %v", err)
	}
}

func TestRegionsReloadButTheNodeStaysInItsOwn(t *testing.T) {
	cfg := mustLoad(t, twoRegions, nil, "--region", "eu")
	more := mustLoad(t, strings.Replace(twoRegions, "shield: eu", "  - {name: ap, addresses: ap.test}", 1), nil, "--region", "eu")
	if merged, restart := cfg.Reloaded(more); len(merged.Regions) != 3 || merged.Sites[1].Shield != "" || restart != nil {
		t.Errorf("a region was added: %+v, restart for %v", merged.Regions, restart)
	}
	none := mustLoad(t, "secret: 0123456789abcdef\norigin: http://origin.test", nil)
	for _, pair := range [][2]*Config{{cfg, none}, {none, cfg}} {
		if merged, restart := pair[0].Reloaded(pair[1]); len(merged.Regions) != len(pair[0].Regions) || !slices.Equal(restart, []string{"regions", "region"}) {
			t.Errorf("regions were turned on or off: %+v, restart for %v", merged.Regions, restart)
		}
	}
}
