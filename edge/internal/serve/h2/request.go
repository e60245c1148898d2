package h2

import (
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// request is the header block being read. It is reused for the next.
type request struct {
	fastpath.Request
	scheme string
}

// setPseudo reports false for a field that is unknown, empty or repeated.
func (r *request) setPseudo(name, value string) bool {
	var target *string
	switch name {
	case ":method":
		target = &r.Method
	case ":scheme":
		target = &r.scheme
	case ":authority":
		target = &r.Authority
	case ":path":
		target = &r.Path
	default:
		return false
	}
	first := *target == ""
	*target = value
	return first && value != ""
}

// settle decides the authority, and reports whether the request line is one
// that could be forwarded over HTTP/1.1 with the same meaning.
func (r *request) settle() bool {
	if host, ok := r.Field("Host"); ok {
		if r.Authority == "" {
			r.Authority = host
		} else if !strings.EqualFold(host, r.Authority) {
			return false
		}
	}
	if !httpguts.ValidHostHeader(r.Authority) || !httpguts.ValidHeaderFieldName(r.Method) {
		return false
	}
	switch {
	case r.Method == http.MethodConnect:
		return r.Authority != "" && r.scheme == "" && r.Path == ""
	case r.scheme != "https" && r.scheme != "http":
		return false
	case r.Path == "*":
		return r.Method == http.MethodOptions
	}
	return strings.HasPrefix(r.Path, "/") && strings.IndexByte(r.Path, ' ') < 0 && strings.IndexByte(r.Path, '\t') < 0
}

// header returns the fields as net/http presents them.
func (r *request) header() http.Header {
	header := make(http.Header, len(r.Fields))
	values := make([]string, len(r.Fields))
	for i, f := range r.Fields {
		name := canonical(f.Name)
		if earlier, ok := header[name]; ok {
			header[name] = append(earlier, f.Value)
		} else {
			values[i] = f.Value
			header[name] = values[i : i+1 : i+1]
		}
	}
	if crumbs := header["Cookie"]; len(crumbs) > 1 {
		header["Cookie"] = []string{strings.Join(crumbs, "; ")}
	}
	delete(header, "Host")
	return header
}

// commonNames spares an allocation for each field that browsers send and
// net/http does not know.
var commonNames = func() map[string]string {
	names := make(map[string]string)
	for name := range strings.FieldsSeq(`accept accept-encoding accept-language cookie origin priority range referer
		sec-ch-ua sec-ch-ua-mobile sec-ch-ua-platform sec-fetch-dest sec-fetch-mode sec-fetch-site sec-fetch-user
		upgrade-insecure-requests user-agent`) {
		names[name] = http.CanonicalHeaderKey(name)
	}
	return names
}()

func canonical(name string) string {
	if known, ok := commonNames[name]; ok {
		return known
	}
	return http.CanonicalHeaderKey(name)
}
