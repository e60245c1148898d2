// Package urlpart spells hosts and paths. Unlike package url, it refuses nothing and changes nothing else.
package urlpart

import (
	"fmt"
	"strings"
)

// Hostname drops a host's port and the root's dot.
func Hostname(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host = host[:colon]
	}
	return strings.TrimSuffix(host, ".")
}

// Escape escapes controls, spaces, bytes outside ASCII and those in also.
func Escape(text, also string) string {
	var escaped strings.Builder
	for _, c := range []byte(text) {
		if c <= ' ' || c > 0x7f || strings.IndexByte(also, c) >= 0 {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}
