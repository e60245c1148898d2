package origin

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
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
