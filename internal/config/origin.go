package config

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Origin is a server that an edge may fetch from.
type Origin struct {
	Scheme string // http or https; for HTTP/2, h2c or h2
	Host   string // with the port, if one was given; empty with a Socket
	Socket string // the path of a Unix socket
	// Prefix goes before every request's path. It is escaped, and does not end in a slash.
	Prefix string
}

// ParseOrigin reads an origin's URL. A bare host:port is plain HTTP. A socket
// is written as in nginx: unix:/run/app.sock, or h2c://unix:/run/app.sock:/prefix.
func ParseOrigin(text string) (Origin, error) {
	// The text is not echoed here, since it may hold a password.
	if strings.Contains(text, "@") {
		return Origin{}, errors.New("an origin URL cannot hold a user name or password")
	}
	scheme, rest, hasScheme := strings.Cut(text, "://")
	if !hasScheme || scheme == "unix" {
		scheme, rest = "http", strings.Replace(text, "unix:///", "unix:/", 1)
	}
	var origin Origin
	if socket, is := strings.CutPrefix(rest, "unix:/"); is && socket != "" {
		socket, prefix, _ := strings.Cut(socket, ":")
		origin.Socket, rest = "/"+socket, "unix/"+strings.TrimPrefix(prefix, "/")
	}
	u, err := url.Parse(scheme + "://" + rest)
	if err != nil || !slices.Contains([]string{"http", "https", "h2c", "h2"}, u.Scheme) || u.Hostname() == "" {
		return Origin{}, fmt.Errorf("%q is not an origin URL such as http://127.0.0.1:3000, h2c://10.0.0.5:9000 or unix:/run/app.sock", text)
	}
	if origin.Scheme, origin.Prefix = u.Scheme, strings.TrimRight(u.EscapedPath(), "/"); origin.Socket == "" {
		origin.Host = strings.ToLower(u.Host)
	}
	const longestSocket = 103 // on every system
	switch port, err := strconv.ParseUint(u.Port(), 10, 16); {
	case u.Port() != "" && (err != nil || port == 0):
		return Origin{}, fmt.Errorf("%q has no valid port", text)
	case u.RawQuery != "" || u.Fragment != "":
		return Origin{}, fmt.Errorf("%s cannot have a query or fragment", origin)
	case strings.Contains(u.Path, "*"), u.Path != "" && cleanPath(u.Path) != u.Path:
		return Origin{}, fmt.Errorf("%q has a path with *, // or ..; an origin's path is only put before each request's", text)
	case origin.Socket != "" && origin.TLS():
		return Origin{}, fmt.Errorf("%q asks for TLS on a Unix socket; use http or h2c", text)
	case len(origin.Socket) > longestSocket:
		return Origin{}, fmt.Errorf("%q is longer than the %d bytes that a socket's path can have", origin.Socket, longestSocket)
	}
	return origin, nil
}

// TLS reports whether connections to the origin are encrypted.
func (o Origin) TLS() bool { return o.Scheme == "https" || o.Scheme == "h2" }

// HTTP2 reports whether the origin is spoken to in HTTP/2.
func (o Origin) HTTP2() bool { return o.Scheme == "h2c" || o.Scheme == "h2" }

func (o Origin) String() string {
	if o.Socket != "" {
		return strings.TrimSuffix(o.Scheme+"://unix:"+o.Socket+":"+o.Prefix, ":")
	}
	return o.Scheme + "://" + o.Host + o.Prefix
}
