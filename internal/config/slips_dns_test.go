package config

import (
	"strings"
	"testing"
)

func TestServerThatDNSWouldLeaveOutIsWarned(t *testing.T) {
	serve, edge := Role{Edge: true, Coordinator: true}, Role{Edge: true, Cluster: true}
	const steered, leftOut = twoRegions + "region: eu\nregion_listen: :7950\ndns_listen: :53\n", "DNS will send no visitor here"
	const alone = "origin: http://origin.test\ndns_listen: :53\n"
	for _, c := range []struct {
		role       Role
		text, want string
	}{
		{serve, steered, leftOut},
		{serve, steered + "public_address: eu.example.com:443\n", leftOut},
		{serve, steered + "public_address: 192.0.2.10:443\n", ""},
		{edge, twoRegions + "region: eu\ndns_servers: [ns1.example.com]\n", leftOut},
		{edge, twoRegions + "region: eu\n", ""},
		{checker, steered, ""},
		{serve, alone, "only as one of several regions"},
		{edge, alone, ""},
	} {
		src := &Source{Role: c.role, File: writeFile(t, t.TempDir(), "covey.yaml", c.text)}
		if _, err := src.Load(); err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(src.Warnings(), "\n"); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%+v with\n%sis warned of %q, want %q", c.role, c.text, got, c.want)
		}
	}
}
