package config

import (
	"fmt"
	"os"

	"github.com/oschwald/maxminddb-golang/v2"
)

// maxGeoIPSize is several times the largest database of cities.
const maxGeoIPSize = GiB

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
	db, err := maxminddb.OpenBytes(data)
	if err != nil {
		return nil, fmt.Errorf("%s is cut short, still packed or not a database in MaxMind's format (.mmdb): %w", path, err)
	}
	if err := db.Verify(); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return db, nil
}
