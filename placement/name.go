package placement

import (
	"strings"

	"github.com/cespare/xxhash/v2"
)

// Name returns the name of the object at a URL: host/path?query, with the host
// in lower case and without scheme, user, default port or fragment. The scheme may
// be left out, as in a name.
func Name(url string) string {
	url, _, _ = strings.Cut(url, "#")
	scheme, rest, found := strings.Cut(url, "://")
	if !found || strings.ContainsAny(scheme, "/?") {
		scheme, rest = "", url
	}
	host, path := rest, ""
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		host, path = rest[:i], rest[i:]
	}
	host = strings.ToLower(host[strings.LastIndexByte(host, '@')+1:])
	if !strings.EqualFold(scheme, "https") {
		host = strings.TrimSuffix(host, ":80")
	}
	if !strings.EqualFold(scheme, "http") {
		host = strings.TrimSuffix(host, ":443")
	}
	if !strings.HasPrefix(path, "/") {
		return host + "/" + path
	}
	return host + path
}

// ID returns the ID of a name. A page's ID is its document's. 0 stands for "no
// page" and "no site".
func ID(name string) uint64 { return xxhash.Sum64String(name) }

// Site returns the ID of a name's host.
func Site(name string) uint64 {
	host, _, _ := strings.Cut(name, "/")
	return ID(host)
}
