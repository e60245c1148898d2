package httpcache

import (
	"strconv"
	"strings"
	"time"
)

// Forward is why a request went towards the origin (RFC 9211 §2.2).
type Forward string

// The reasons for forwarding.
const (
	ForwardBypass   Forward = "bypass"
	ForwardMethod   Forward = "method"
	ForwardURIMiss  Forward = "uri-miss"
	ForwardVaryMiss Forward = "vary-miss"
	ForwardRequest  Forward = "request"
	ForwardStale    Forward = "stale"
	ForwardPartial  Forward = "partial"
)

// Status is one cache's member of Cache-Status (RFC 9211).
type Status struct {
	Hit     bool
	Forward Forward
	// ForwardStatus is what the next hop answered, where the client gets something else.
	ForwardStatus     int
	Stored, Collapsed bool
	// TTL is the freshness left, and is written if HasTTL is set.
	TTL    time.Duration
	HasTTL bool
	// Detail is a token.
	Detail string
}

// Append writes the member for the cache whose name is the given token.
func (s Status) Append(dst []byte, cache string) []byte {
	dst = append(dst, cache...)
	if s.Hit {
		dst = append(dst, "; hit"...)
	} else if s.Forward != "" {
		dst = append(append(dst, "; fwd="...), s.Forward...)
	}
	if s.ForwardStatus != 0 {
		dst = strconv.AppendInt(append(dst, "; fwd-status="...), int64(s.ForwardStatus), 10)
	}
	if s.HasTTL {
		seconds := int64(s.TTL / time.Second)
		if s.TTL < 0 {
			seconds-- // Rounding down keeps a stale response's ttl negative.
		}
		dst = strconv.AppendInt(append(dst, "; ttl="...), seconds, 10)
	}
	if s.Stored {
		dst = append(dst, "; stored"...)
	}
	if s.Collapsed {
		dst = append(dst, "; collapsed"...)
	}
	if s.Detail != "" {
		dst = append(append(dst, "; detail="...), s.Detail...)
	}
	return dst
}

// ServedStale reports whether the nearest cache that states a ttl in Cache-Status says that the response is stale.
// Its Age need not show that, after a soft purge or under a lifetime of that cache's own.
func ServedStale(response Fields) (stale bool) {
	for member := range Members(Value(response, "Cache-Status")) {
		for parameter := range strings.SplitSeq(member, ";") {
			if ttl, stated := strings.CutPrefix(strings.TrimSpace(parameter), "ttl="); stated {
				stale = strings.HasPrefix(ttl, "-")
			}
		}
	}
	return stale
}

// AgeSeconds is an age as the Age field counts it (§5.1).
func AgeSeconds(age time.Duration) int64 { return int64(clampDelta(age) / time.Second) }

// HasLooped reports whether a CDN-Loop field names the CDN (RFC 8586).
func HasLooped(cdnLoop, cdn string) bool {
	for member := range Members(cdnLoop) {
		if id, _, _ := strings.Cut(member, ";"); strings.EqualFold(strings.TrimSpace(id), cdn) {
			return true
		}
	}
	return false
}
