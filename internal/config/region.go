package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	regionPort = "7950"
	// Every region follows every other's purges, and a fetch from a shield has a position for each.
	maxRegions = 32
)

// Region is one cluster, or one `covey serve`, of a CDN.
type Region struct {
	Name string `key:"name"`
	// Addresses are host:port. They are left out of the digest, since regions may reach each other by different ways.
	Addresses []string `key:"addresses" check:"region" json:"-"`
	// Location is nil if none was given.
	Location *Location      `key:"location"`
	Networks []netip.Prefix `key:"networks"`
}

// Location is a place on the Earth, in degrees.
type Location struct{ Latitude, Longitude float64 }

// FindRegion returns the region of a name, or nil.
func (w *World) FindRegion(name string) *Region {
	if i := slices.IndexFunc(w.Regions, func(r Region) bool { return r.Name == name }); i >= 0 {
		return &w.Regions[i]
	}
	return nil
}

func (d *document) decodeRegions(list *yaml.Node) (regions []Region, _ error) {
	for _, n := range items(list) {
		var r Region
		if err := d.decodeStruct(n, "a region", reflect.ValueOf(&r)); err != nil {
			return nil, err
		}
		if err := r.validate(regions); err != nil {
			return nil, d.errorf(n, "regions: %w", err)
		}
		regions = append(regions, r)
	}
	return regions, nil
}

var regionSyntax = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{0,31}$`)

func (r *Region) validate(earlier []Region) error {
	switch {
	case len(earlier) == maxRegions:
		return fmt.Errorf("there are more than the limit of %d", maxRegions)
	case r.Name == "":
		return errors.New("a region needs a name")
	case !regionSyntax.MatchString(r.Name):
		return fmt.Errorf("%q is not a name of up to 32 lower-case letters, digits and dashes, such as eu-west", r.Name)
	case len(r.Addresses) == 0 || slices.Contains(r.Addresses, ""):
		return fmt.Errorf("%s needs addresses, such as [%s.cdn.example.com:%s]", r.Name, r.Name, regionPort)
	}
	for _, other := range earlier {
		if other.Name == r.Name {
			return fmt.Errorf("two regions are named %s", r.Name)
		}
		if address, found := common(r.Addresses, other.Addresses); found {
			return fmt.Errorf("%s and %s both have the address %s", other.Name, r.Name, address)
		}
		if network, found := common(r.Networks, other.Networks); found {
			return fmt.Errorf("%s and %s both have the network %s", other.Name, r.Name, network)
		}
	}
	return nil
}

// common returns an item that is in both lists.
func common[T comparable](a, b []T) (item T, found bool) {
	inB := make(map[T]bool, len(b))
	for _, item := range b {
		inB[item] = true
	}
	if i := slices.IndexFunc(a, func(item T) bool { return inB[item] }); i >= 0 {
		return a[i], true
	}
	return item, false
}

func (d *document) decodeLocation(n *yaml.Node) (*Location, error) {
	parts := items(n)
	if len(parts) != 2 {
		return nil, d.errorf(n, "location: needs a latitude and a longitude, such as [39.0, -77.5]")
	}
	var degrees [2]float64
	for i, name := range []string{"latitude", "longitude"} {
		text, err := d.scalar(parts[i], "location")
		if err != nil {
			return nil, err
		}
		limit := float64(90 * (i + 1))
		if degrees[i], err = strconv.ParseFloat(text, 64); err != nil || math.IsNaN(degrees[i]) || math.Abs(degrees[i]) > limit {
			return nil, d.errorf(parts[i], "location: %q is not a %s from -%v to %v; the latitude comes first", text, name, limit, limit)
		}
	}
	return &Location{degrees[0], degrees[1]}, nil
}

// validateWorld checks what holds for every node that shares the file.
func (c *Config) validateWorld() *fault {
	unplaced := slices.IndexFunc(c.Regions, func(r Region) bool { return r.Location == nil })
	switch none := len(c.Regions) == 0; {
	case none && c.RegionListen != "":
		return faultf("region_listen", "there are no regions; list them in the configuration file")
	case none && c.GeoIP != "":
		return faultf("geoip", "there are no regions to choose from; list them in the configuration file")
	case !none && c.Secret == "" && c.SecretFile == "":
		return faultf("regions", "they need the cluster secret, the same in all: set secret_file or COVEY_SECRET")
	case c.GeoIP != "" && unplaced >= 0:
		return faultf("geoip", "region %s needs a location, such as [50.1, 8.7]", c.Regions[unplaced].Name)
	}
	return cmp.Or(c.checkListed("region", c.Region), c.checkListed("shield", c.Shield))
}

// checkOwnRegion checks what a node is usually given by flags, and so other commands that read its file cannot ask for.
func (c *Config) checkOwnRegion(role Role) *fault {
	switch {
	case len(c.Regions) == 0 || !role.Edge && !role.Coordinator:
	case c.Region == "":
		return faultf("region", "say which region this node is in, with --region: %s", strings.Join(c.regionNames(), ", "))
	case !role.Cluster && c.RegionListen == "":
		return faultf("region_listen", "other regions need a way to this one; give --region-listen :%s", regionPort)
	}
	return nil
}

// checkListed refuses a name that is not a region's, unless it is empty.
func (w *World) checkListed(key, name string) *fault {
	switch names := w.regionNames(); {
	case name == "" || slices.Contains(names, name):
		return nil
	case len(names) == 0:
		return faultf(key, "%q is not a region, since there are none; list them in the configuration file", name)
	default:
		return faultf(key, "%q is not one of the regions: %s", name, strings.Join(names, ", "))
	}
}

func (w *World) regionNames() (names []string) {
	for _, r := range w.Regions {
		names = append(names, r.Name)
	}
	return names
}
