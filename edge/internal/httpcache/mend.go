package httpcache

import (
	"maps"
	"net/http"
	"net/textproto"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// MendFields leaves only fields that every protocol can carry, under their canonical names. Whitespace before a
// colon is removed (RFC 9112 §5.1), and a field that is invalid even then is dropped. It returns the lines that
// it has renamed, which whoever parsed the message has overlooked.
func MendFields(h http.Header) (renamed http.Header) {
	sound := true
	for name, lines := range h {
		sound = sound && httpguts.ValidHeaderFieldName(name) && !slices.ContainsFunc(lines, unsoundValue)
	}
	if sound {
		return nil
	}
	given := maps.Clone(h)
	clear(h)
	renamed = make(http.Header)
	for _, name := range slices.Sorted(maps.Keys(given)) {
		mended := http.CanonicalHeaderKey(textproto.TrimString(name))
		if !httpguts.ValidHeaderFieldName(mended) {
			continue
		}
		for _, line := range given[name] {
			if line = textproto.TrimString(line); unsoundValue(line) {
				continue
			}
			if h.Add(mended, line); mended != name {
				renamed.Add(mended, line)
			}
		}
	}
	return renamed
}

func unsoundValue(line string) bool {
	return !httpguts.ValidHeaderFieldValue(line) || len(textproto.TrimString(line)) != len(line)
}

// Mended is MendFields for a head that an earlier release may have stored. The response is not usable if a field
// was overlooked that decides who may have it, for how long, or what its body is.
func (h Head) Mended() (mended Head, usable bool) {
	sound := true
	for name, value := range h.Lines() {
		sound = sound && httpguts.ValidHeaderFieldName(name) && !unsoundValue(value)
	}
	if sound {
		return h, true
	}
	header := make(http.Header)
	for name, value := range h.Lines() {
		header[name] = append(header[name], value)
	}
	withholds := len(directivesOf(header).withheld) > 0
	for name := range MendFields(header) {
		if withholds || shapesStoring(name) {
			return nil, false
		}
	}
	return NewHead(header), true
}

func shapesStoring(name string) bool {
	switch name {
	case "Age", "Alt-Svc", "Cache-Control", "Cache-Tag", "Cdn-Cache-Control", "Content-Encoding", "Content-Length", "Date",
		"Expires", "Pragma", "Set-Cookie", "Set-Cookie2", SurrogateControl, "Surrogate-Key", "Trailer", "Vary":
		return true
	}
	return slices.Contains(hopByHop[:], name) || strings.HasPrefix(name, "Covey-")
}
