// Package geoip writes small databases in MaxMind's format for tests.
package geoip

import (
	"bytes"
	"net"
	"os"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"

	"github.com/covey-cdn/covey/internal/config"
)

// A Network is one row of a database. Without a place it has only a country, as some real ones do.
type Network struct {
	Prefix string
	Place  *config.Location
}

// Write saves a database of IP version 4, or of 6, which includes 4. A later network overrides an earlier one.
func Write(t testing.TB, path string, version int, networks ...Network) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	tree, err := mmdbwriter.New(mmdbwriter.Options{
		DatabaseType: "Test-City", Description: map[string]string{"en": "made up"}, IPVersion: version, IncludeReservedNetworks: true,
	})
	must(err)
	for _, n := range networks {
		_, prefix, err := net.ParseCIDR(n.Prefix)
		must(err)
		record := mmdbtype.Map{"country": mmdbtype.Map{"iso_code": mmdbtype.String("ZZ")}}
		if n.Place != nil {
			record["location"] = mmdbtype.Map{"latitude": mmdbtype.Float64(n.Place.Latitude), "longitude": mmdbtype.Float64(n.Place.Longitude)}
		}
		must(tree.Insert(prefix, record))
	}
	var file bytes.Buffer
	_, err = tree.WriteTo(&file)
	must(err)
	must(os.WriteFile(path, file.Bytes(), 0o600))
}
