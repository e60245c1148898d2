package httpcache

import (
	"iter"
	"net/http"
	"net/textproto"
	"strings"
)

// Fields is a message's header section, whichever form it is kept in.
type Fields interface {
	// Field returns the lines of the field with this canonical name, combined into one value.
	Field(name string) (value string, present bool)
}

// Header lets an http.Header serve as Fields.
type Header http.Header

// Field implements Fields.
func (h Header) Field(name string) (string, bool) {
	lines := h[name]
	if name == "Cookie" {
		return strings.Join(lines, "; "), len(lines) > 0
	}
	return strings.Join(lines, ", "), len(lines) > 0
}

// Value returns a field's combined value, or "" if it is absent.
func Value(f Fields, name string) string {
	value, _ := f.Field(name)
	return value
}

// Has reports whether a field is present.
func Has(f Fields, name string) bool {
	_, present := f.Field(name)
	return present
}

// Members yields the non-empty members of a comma-separated list, leaving quoted strings whole.
func Members(list string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := list; rest != ""; {
			var member string
			member, rest = nextMember(rest)
			if member != "" && !yield(member) {
				return
			}
		}
	}
}

func nextMember(list string) (member, rest string) {
	quoted := false
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return textproto.TrimString(list[:i]), list[i+1:]
		}
	}
	return textproto.TrimString(list), ""
}

// HasMember reports whether a list has the token as a member, in any case.
func HasMember(list, token string) bool {
	for member := range Members(list) {
		if strings.EqualFold(member, token) {
			return true
		}
	}
	return false
}

// hopByHop are the fields that concern one connection or one proxy (RFC 9110 §7.6.1, and §3.1).
var hopByHop = [...]string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade", "Http2-Settings",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
}

// DropHopByHop removes the fields that an intermediary must neither forward nor store.
func DropHopByHop(h http.Header) {
	for name := range Members(Value(Header(h), "Connection")) {
		h.Del(name)
	}
	for _, name := range hopByHop {
		delete(h, name)
	}
}

// MediaType returns a Content-Type without its parameters, in lower case.
func MediaType(contentType string) string {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(textproto.TrimString(mediaType))
}
