package client

import (
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
)

// cacheStatus is what a response says of its way through the cluster.
type cacheStatus struct {
	// holder served or fetched the object, and entry answered the client.
	holder, entry string
	hit           bool
}

// parseCacheStatus reads RFC 9211's field, which lists the cache nearest the
// origin first. Other caches may stand on either side of Covey's. If there are
// only those, the result names no edge, and a hit in any of them counts.
func parseCacheStatus(values []string) cacheStatus {
	var status cacheStatus
	members, _ := httpsfv.UnmarshalList(values) // A malformed field says nothing.
	for _, member := range members {
		item, ok := member.(httpsfv.Item)
		if !ok {
			continue
		}
		name, _ := item.Value.(string)
		if token, ok := item.Value.(httpsfv.Token); ok {
			name = string(token)
		}
		hit := isSet(item, "hit")
		switch id, ours := strings.CutPrefix(name, "covey/"); {
		case ours && status.holder == "":
			status = cacheStatus{holder: id, entry: id, hit: hit}
		case ours:
			status.entry = id
		case status.holder == "":
			status.hit = status.hit || hit
		}
	}
	return status
}

// collapsed reports whether any cache let the request share another's fetch.
func collapsed(values []string) bool {
	members, _ := httpsfv.UnmarshalList(values)
	return slices.ContainsFunc(members, func(member httpsfv.Member) bool {
		item, ok := member.(httpsfv.Item)
		return ok && isSet(item, "collapsed")
	})
}

func isSet(item httpsfv.Item, name string) bool {
	parameter, _ := item.Params.Get(name)
	return parameter == true
}
