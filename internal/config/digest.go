package config

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"reflect"
	"slices"
)

// Digests returns, by key, a digest of each of the role's settings that its nodes
// would be expected to share.
func (c *Config) Digests(role Role) map[string]uint64 {
	digests := map[string]uint64{}
	for _, s := range settingsOf(reflect.ValueOf(c).Elem()) {
		if role.has(s) && !s.isNodesOwn() {
			text, _ := json.Marshal(s.value.Interface()) // settings are plain data
			sum := sha256.Sum256(text)
			digests[s.key] = binary.BigEndian.Uint64(sum[:])
		}
	}
	return digests
}

// SharedByRegions reports whether regions would be expected to agree on a setting. Most others depend on a
// region's size or network.
func SharedByRegions(key string) bool {
	return slices.Contains([]string{"regions", "origin", "sites", "rules", "routes", "purge_lease", "slice_size", "acme", "acme_directory"}, key) ||
		slices.Contains(keysOf[Site](), key)
}

// isNodesOwn reports whether a setting describes a machine rather than its cluster.
func (s setting) isNodesOwn() bool {
	return s.value.Type() == reflect.TypeFor[Secret]() ||
		slices.Contains([]string{"address", "file", "host", "seed"}, s.tag.Get("check")) ||
		slices.Contains([]string{"id", "admin_hosts", "pprof", "log_level", "log_format", "memory", "disk", "disks", "front_tier"}, s.key)
}
