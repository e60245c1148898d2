package httpcache

import (
	"strconv"
	"strings"
	"time"
)

// ForbidsSharing reports whether a response's Cache-Control has private or no-store, in any form.
func ForbidsSharing(response Fields) bool {
	for member := range Members(Value(response, "Cache-Control")) {
		if name, _, _ := strings.Cut(member, "="); strings.EqualFold(name, "private") || strings.EqualFold(name, "no-store") {
			return true
		}
	}
	return false
}

// AppendLifetime appends a Cache-Control that gives a lifetime and nothing else.
func AppendLifetime(dst []byte, lifetime time.Duration) []byte {
	dst = strconv.AppendInt(append(dst, "max-age="...), int64(lifetime/time.Second), 10)
	if lifetime < time.Second {
		dst = append(dst, ", must-revalidate"...)
	}
	return dst
}
