package config

import (
	"bytes"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/oschwald/maxminddb-golang/v2"
)

// maxGeoIPSize is several times the largest database of cities.
const maxGeoIPSize = GiB

// lastGeoIP is the last database that passed. Checking one takes a walk of millions of networks, and both Load and the
// responder read the file, at the start and at every reload.
var lastGeoIP atomic.Pointer[checkedGeoIP]

type checkedGeoIP struct {
	data []byte
	db   *maxminddb.Reader
}

// ReadGeoIP reads a database in MaxMind's format, and checks all of it. It is copied into memory, because a
// mapped file that an update overwrites would crash the process.
func ReadGeoIP(path string) (*maxminddb.Reader, error) {
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > int64(maxGeoIPSize)) {
		return nil, fmt.Errorf("%s is not a file of at most %s", path, maxGeoIPSize)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, withoutPath(err))
	}
	if last := lastGeoIP.Load(); last != nil && bytes.Equal(last.data, data) {
		return last.db, nil
	}
	db, err := maxminddb.OpenBytes(data)
	if err != nil {
		return nil, fmt.Errorf("%s is cut short, still packed or not a database in MaxMind's format (.mmdb): %w", path, err)
	}
	if err := db.Verify(); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", path, err)
	}
	if !hasLocations(db) {
		return nil, fmt.Errorf("%s has no latitudes and longitudes; use a database of cities, not of countries or providers", path)
	}
	lastGeoIP.Store(&checkedGeoIP{data, db})
	return db, nil
}

// hasLocations looks only at the first networks, since a database has millions.
func hasLocations(db *maxminddb.Reader) bool {
	left := 10_000
	for network := range db.Networks() {
		if LocationOf(network) != nil {
			return true
		}
		if left--; left == 0 {
			break
		}
	}
	return false
}

// LocationOf returns where a database puts a network, or nil if it does not say.
func LocationOf(network maxminddb.Result) *Location {
	var place struct {
		Latitude  *float64 `maxminddb:"latitude"`
		Longitude *float64 `maxminddb:"longitude"`
	}
	if network.DecodePath(&place, "location") != nil || place.Latitude == nil || place.Longitude == nil {
		return nil
	}
	return &Location{*place.Latitude, *place.Longitude}
}
