package origin

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// addressed returns req as one origin is to get it.
func (p *Pool) addressed(s *server, req *http.Request) *http.Request {
	out := *req
	out.Host, out.Close = cmp.Or(p.site.OriginHost, req.Host, s.origin.Host, "localhost"), !p.client.keepsConnections
	if prefix, target := s.origin.Prefix, req.URL; prefix != "" && target.RequestURI() != "*" {
		path, _, _ := strings.Cut(target.RequestURI(), "?")
		out.URL = &url.URL{Opaque: prefix + path, RawQuery: target.RawQuery, ForceQuery: target.ForceQuery}
	}
	if len(p.headers) == 0 {
		return &out
	}
	out.Header = make(http.Header, len(req.Header)+len(p.headers))
	maps.Copy(out.Header, req.Header)
	for name, value := range p.headers {
		// CGI and its heirs cannot tell _ from -.
		maps.DeleteFunc(out.Header, func(sent string, _ []string) bool {
			return len(sent) == len(name) && strings.EqualFold(strings.ReplaceAll(sent, "_", "-"), strings.ReplaceAll(name, "_", "-"))
		})
		// The answer to a TRACE would show the client the value. An empty User-Agent is not sent, nor replaced.
		if value != "" && req.Method != http.MethodTrace {
			out.Header[name] = []string{string(value)}
		} else if name == "User-Agent" {
			out.Header[name] = []string{""}
		}
	}
	return &out
}

// Move is a folder that has one path at the origin and another for clients. Neither ends in a slash.
type Move struct {
	Private, Public string
	// Host is the client's name for the site, and OriginHost any other that the origin has been told.
	Host, OriginHost string
}

// Undo makes a response's own addresses lead where clients can follow.
func (m Move) Undo(h http.Header) {
	for _, name := range []string{"Location", "Content-Location"} {
		if lines := h[name]; len(lines) == 1 {
			lines[0] = m.public(lines[0])
		}
	}
}

func (m Move) public(location string) string {
	site, target := "", location
	if scheme, rest, absolute := strings.Cut(location, "//"); absolute && slices.Contains([]string{"", "http:", "https:"}, scheme) {
		end := strings.IndexAny(rest+"/", "/?#")
		switch host := rest[:end]; {
		case strings.EqualFold(host, m.Host):
			site = scheme + "//" + host
		case host == "" || !strings.EqualFold(host, m.OriginHost):
			return location
		}
		target = rest[end:]
	}
	rest, private := within(target, m.Private)
	// An application that knows of the move has made it already.
	if _, public := within(target, m.Public); !private || public && len(m.Public) > len(m.Private) {
		return location
	}
	// With two slashes, or a backslash, what follows would be a host.
	return site + "/" + strings.TrimLeft(m.Public+rest, "/\\\t")
}

func within(target, folder string) (rest string, is bool) {
	rest, is = strings.CutPrefix(target, folder)
	return rest, is && strings.HasPrefix(target, "/") && (rest == "" || strings.ContainsAny(rest[:1], "/?#"))
}
