package h2

import (
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

type field struct{ name, value string }

// Request is a well-formed request as the hit hook sees it. It is reused for
// the connection's next request; its strings may be kept.
type Request struct {
	Method, Authority, Path string
	RemoteAddr              string
	TLS                     bool

	scheme string
	fields []field // lower-case names
}

// keptFields keeps one huge request from enlarging an idle connection for good.
const keptFields = 64

func (r *Request) clear() {
	r.Method, r.Authority, r.Path, r.scheme = "", "", "", ""
	clear(r.fields)
	if r.fields = r.fields[:0]; cap(r.fields) > keptFields {
		r.fields = nil
	}
}

// setPseudo reports false for a field that is unknown, empty or repeated.
func (r *Request) setPseudo(name, value string) bool {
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
func (r *Request) settle() bool {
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

// Field returns the named header field, in any case, with its lines combined.
func (r *Request) Field(name string) (value string, found bool) {
	for i := range r.fields {
		f := &r.fields[i]
		if len(f.name) != len(name) || !strings.EqualFold(f.name, name) {
			continue
		}
		if found {
			return r.combined(f.name), true
		}
		value, found = f.value, true
	}
	return value, found
}

func (r *Request) combined(name string) string {
	var values []string
	for _, f := range r.fields {
		if f.name == name {
			values = append(values, f.value)
		}
	}
	if name == "cookie" {
		return strings.Join(values, "; ")
	}
	return strings.Join(values, ", ")
}

// header returns the fields as net/http presents them.
func (r *Request) header() http.Header {
	header := make(http.Header, len(r.fields))
	values := make([]string, len(r.fields))
	for i, f := range r.fields {
		name := canonical(f.name)
		if earlier, ok := header[name]; ok {
			header[name] = append(earlier, f.value)
		} else {
			values[i] = f.value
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
