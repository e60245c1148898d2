package pageset

import (
	"fmt"
	"net"
	"net/url"
	"strings"

	"golang.org/x/net/idna"

	"github.com/covey-cdn/covey/placement"
)

// nameOf returns the name that an edge gives the object when a client asks for
// rawURL, which is after the client has escaped what may not go on the wire.
func nameOf(rawURL string) (string, error) {
	address, _, _ := strings.Cut(strings.TrimSpace(rawURL), "#")
	u, err := url.Parse(address)
	if err != nil || !isPrintableASCII(u.RawQuery) {
		u, err = url.Parse(escapeTarget(address))
	}
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", fmt.Errorf("%.120q is not an absolute http or https URL", rawURL)
	}
	host := u.Host
	if !isPrintableASCII(host) {
		if host, err = idna.Lookup.ToASCII(u.Hostname()); err != nil || host == "" {
			return "", fmt.Errorf("%.120q has an invalid host name", rawURL)
		}
		if u.Port() != "" {
			host = net.JoinHostPort(host, u.Port())
		}
	}
	return placement.Name(u.Scheme + "://" + host + u.RequestURI()), nil
}

func isPrintableASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

// escapeTarget escapes spaces, bytes outside ASCII and stray percent signs in
// the path and query of a URL.
func escapeTarget(address string) string {
	_, rest, _ := strings.Cut(address, "://")
	hostEnd := strings.IndexAny(rest, "/?")
	if hostEnd < 0 {
		return address
	}
	target := rest[hostEnd:]
	escaped := []byte(strings.TrimSuffix(address, target))
	for i := range len(target) {
		if c := target[i]; c <= ' ' || c > '~' || c == '%' && !startsWithHexPair(target[i+1:]) {
			escaped = fmt.Appendf(escaped, "%%%02X", c)
		} else {
			escaped = append(escaped, c)
		}
	}
	return string(escaped)
}

func startsWithHexPair(s string) bool {
	return len(s) >= 2 && strings.Trim(s[:2], "0123456789abcdefABCDEF") == ""
}
