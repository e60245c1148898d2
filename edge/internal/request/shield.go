package request

import (
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// ForRegion reports whether the response goes to another region, from this edge or from the one that has hopped here.
// That region stores it as it would the origin's.
func (q *Request) ForRegion() bool { return q.Terms != "" }

// Hopped reports whether the request has had its one hop in this region.
func (q *Request) Hopped() bool { return q.FromPeer && !q.FromRegion }

// ForShield returns an origin request without the fields that the shield adds again.
func ForShield(req *http.Request) *http.Request {
	bare := *req
	bare.Header = maps.Clone(req.Header)
	maps.DeleteFunc(bare.Header, func(name string, lines []string) bool {
		return ClaimsForwarding(name) || name == "User-Agent" && len(lines) == 1 && lines[0] == ""
	})
	if via := bare.Header["Via"]; len(via) > 0 {
		bare.Header["Via"] = via[:len(via)-1]
	}
	return &bare
}

// DescribeForRegion adds to a stored response's fields what the store keeps beside them.
func DescribeForRegion(h Header, entry *store.Entry, age time.Duration, shared bool) {
	h.Add(peer.AgeField, strconv.FormatInt(int64(age), 10))
	if tags := httpcache.FormatTags(entry.Tags.All()); tags != "" {
		h.Add(httpcache.TagsField, tags)
	}
	if shared {
		h.Add(peer.SharedField, "1")
	}
}

// cachedBody is the body of a shield's response.
type cachedBody interface {
	Cached() (birth store.Time, shared, stale bool)
}
