package httpcache

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// VaryNames returns the request fields that select a response, sorted and joined by commas. Accept-Encoding is
// left out, since codings are matched by what they mean. If no request can match, as for "*" or X-Request-Id,
// matchable is false.
func VaryNames(response Fields) (names string, matchable bool) {
	var list []string
	for name := range Members(Value(response, "Vary")) {
		if name == "*" || strings.EqualFold(name, "X-Request-Id") || !httpguts.ValidHeaderFieldName(name) {
			return "", false
		}
		if name = http.CanonicalHeaderKey(name); name != "Accept-Encoding" {
			list = append(list, name)
		}
	}
	slices.Sort(list)
	return strings.Join(slices.Compact(list), ","), true
}

// Selector is the names that a response varies on, then "=" and a digest of one request's values for them.
// The digest keeps cookies and credentials out of the store. It is empty if the response does not vary.
type Selector string

// Select returns a request's selector for the names that VaryNames gave.
func Select(names string, request Fields) Selector {
	if names == "" {
		return ""
	}
	digest := selectorDigest(names, request)
	return Selector(names + "=" + string(digest[:]))
}

// Names returns the fields that the selector covers.
func (s Selector) Names() string {
	names, _, _ := strings.Cut(string(s), "=")
	return names
}

// Matches reports whether a request has the same values as the one that the selector was made from (§4.1).
func (s Selector) Matches(request Fields) bool {
	if s == "" {
		return true
	}
	names, want, _ := strings.Cut(string(s), "=")
	digest := selectorDigest(names, request)
	return string(digest[:]) == want
}

func selectorDigest(names string, request Fields) [24]byte {
	values := make([]byte, 0, 256)
	for name := range strings.SplitSeq(names, ",") {
		if value, present := request.Field(name); present {
			values = appendNormalised(append(values, ':'), name, value)
		}
		values = append(values, '\n')
	}
	return Digest(values)
}

// Digest is a short text that stands for data, and that nobody can make other data match.
func Digest(data []byte) (text [24]byte) {
	sum := sha256.Sum256(data)
	base64.RawURLEncoding.Encode(text[:], sum[:18])
	return text
}

// appendNormalised removes the differences between values that are known to mean the same.
func appendNormalised(dst []byte, name, value string) []byte {
	switch name {
	case "Accept-Language":
		return appendLanguages(dst, value)
	case "Cookie", "Authorization", "User-Agent", "Referer":
		// Not lists: a space after a comma may matter.
		return append(dst, value...)
	}
	for member := range Members(value) {
		dst = append(append(dst, member...), ',')
	}
	return dst
}

// appendLanguages writes languages in lower case, by falling weight. Languages of equal weight keep their
// order, since many origins take the first (RFC 9110 §12.5.4).
func appendLanguages(dst []byte, value string) []byte {
	type language struct {
		tag    string
		weight uint16
	}
	languages := make([]language, 0, 8)
	for member := range Members(value) {
		tag, weight := splitWeight(member)
		if weight == 0 {
			tag = member
		}
		languages = append(languages, language{strings.ToLower(tag), weight})
	}
	slices.SortStableFunc(languages, func(a, b language) int { return cmp.Compare(b.weight, a.weight) })
	for _, l := range languages {
		dst = append(strconv.AppendUint(append(append(dst, l.tag...), ';'), uint64(l.weight), 10), ',')
	}
	return dst
}

// AddVary adds a name to a response's Vary, unless it is there.
func AddVary(response http.Header, name string) {
	switch vary := Value(Header(response), "Vary"); {
	case vary == "":
		response.Set("Vary", name)
	case !HasMember(vary, name):
		response.Set("Vary", vary+", "+name)
	}
}
