package steering

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/covey-cdn/covey/internal/config"
)

// An atlas ranks the regions for a visitor. It never changes, and knows nothing of their health.
type atlas struct {
	regions  []config.Region
	own      *config.Region
	networks networks
	geoIP    *maxminddb.Reader // nil without geoip
}

// A choice is a region in a ranking. All clients that share scope bits have the same ranking up to here.
type choice struct {
	region string
	scope  int
}

func newAtlas(cfg *config.Config, geoIP *maxminddb.Reader) (*atlas, error) {
	a := &atlas{regions: cfg.Regions, own: cfg.FindRegion(cfg.Region), networks: newNetworks(cfg.Regions), geoIP: geoIP}
	if a.own == nil {
		return nil, fmt.Errorf("region: %q is not one of the regions", cfg.Region)
	}
	return a, nil
}

// rank returns all regions, best first. Those whose networks have the client come first, and the rest follow by
// distance. The resolver stands in for a client that is not given or not known. If nothing is known of either, the
// responder's own region is first, since resolvers prefer the server that answers soonest.
func (a *atlas) rank(client, resolver netip.Addr) []choice {
	var listed []*config.Region
	var place *config.Location
	var listedScope, scope int
	if client.IsValid() {
		listed, listedScope = a.networks.find(client)
		place, scope = a.locate(client)
		if scope = max(scope, listedScope); a.geoIP != nil || len(a.networks.sorted) > 0 {
			// Some resolvers give an answer of scope 0 to the clients of the other family too.
			listedScope, scope = max(listedScope, 1), max(scope, 1)
		}
	}
	if len(listed) == 0 && place == nil {
		listed, _ = a.networks.find(resolver)
		place, _ = a.locate(resolver)
		listedScope = scope
	}
	if place == nil {
		if len(listed) == 0 {
			listed = append(listed, a.own)
		}
		place = listed[0].Location
	}
	ranking := make([]choice, 0, len(a.regions))
	for _, r := range listed {
		ranking = append(ranking, choice{r.Name, listedScope})
	}
	for _, r := range a.byDistance(place) {
		if !slices.Contains(listed, r) {
			ranking = append(ranking, choice{r.Name, scope})
		}
	}
	return ranking
}

// locate returns where an address is, or nil, and the length of the prefix for which the database says the same.
func (a *atlas) locate(addr netip.Addr) (_ *config.Location, scope int) {
	if a.geoIP == nil {
		return nil, 0
	}
	found := a.geoIP.Lookup(addr)
	if found.Err() != nil {
		return nil, 0 // A database of IPv4 knows no IPv6 address.
	}
	if prefix := found.Prefix(); prefix.Addr().Is4() == addr.Is4() { // Otherwise it covers all of IPv4.
		scope = prefix.Bits()
	}
	return config.LocationOf(found), scope
}

// byDistance keeps the file's order where it has no locations to go by.
func (a *atlas) byDistance(place *config.Location) []*config.Region {
	regions := make([]*config.Region, len(a.regions))
	for i := range regions {
		regions[i] = &a.regions[i]
	}
	slices.SortStableFunc(regions, func(x, y *config.Region) int {
		return cmp.Compare(haversine(place, x.Location), haversine(place, y.Location))
	})
	return regions
}

// haversine grows with the distance over the Earth's surface. An unknown place is further than any.
func haversine(a, b *config.Location) float64 {
	if a == nil || b == nil {
		return math.Inf(1)
	}
	cos := func(degrees float64) float64 { return math.Cos(degrees * math.Pi / 180) }
	return (1 - cos(a.Latitude-b.Latitude) + cos(a.Latitude)*cos(b.Latitude)*(1-cos(a.Longitude-b.Longitude))) / 2
}
