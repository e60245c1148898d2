package httpcache

import (
	"net/http"
	"strings"
	"time"
)

// HasValidator reports whether the origin can be asked if a response is still current.
func HasValidator(response Fields) bool {
	return Has(response, "Etag") || Has(response, "Last-Modified")
}

// StrongValidator returns a value for If-Range that stands for these exact bytes, or "" if there is none.
// A modification date qualifies once it is a second older than the response (RFC 9110 §8.8.2.2).
func StrongValidator(response Fields) string {
	if tag, present := response.Field("Etag"); present {
		if !strings.HasPrefix(tag, `"`) {
			return ""
		}
		return tag
	}
	modified, hasModified := dateField(response, "Last-Modified")
	date, hasDate := dateField(response, "Date")
	if hasModified && hasDate && date.Sub(modified) >= time.Second {
		return Value(response, "Last-Modified")
	}
	return ""
}

// ForOriginOnly reports whether a request has preconditions that a cache must not evaluate (§4.3.2).
func ForOriginOnly(request Fields) bool {
	return Has(request, "If-Match") || Has(request, "If-Unmodified-Since")
}

// IsConditional reports whether a GET or HEAD may be answered with 304.
func IsConditional(request Fields) bool {
	return Has(request, "If-None-Match") || Has(request, "If-Modified-Since")
}

// NotModified reports whether the client already has this response (§4.3.2).
func NotModified(request Fields, status int, response Fields) bool {
	if status < 200 || status > 299 {
		return false
	}
	if tags, present := request.Field("If-None-Match"); present {
		current, hasTag := response.Field("Etag")
		for tag := range Members(tags) {
			if tag == "*" || hasTag && sameOpaqueTag(tag, current) {
				return true
			}
		}
		return false
	}
	since, valid := dateField(request, "If-Modified-Since")
	if !valid {
		return false
	}
	modified, valid := dateField(response, "Last-Modified")
	if !valid {
		modified, valid = dateField(response, "Date")
	}
	return valid && !modified.After(since)
}

// sameOpaqueTag is the weak comparison of two entity tags (RFC 9110 §8.8.3.2).
func sameOpaqueTag(a, b string) bool {
	return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}

// TrimForNotModified removes the fields that describe a body, which a 304 lacks (RFC 9110 §15.4.5).
func TrimForNotModified(h http.Header) {
	for _, name := range [...]string{"Content-Type", "Content-Length", "Content-Encoding", "Content-Language", "Content-Range", "Accept-Ranges", "Trailer"} {
		delete(h, name)
	}
}

// DropConditions removes what makes a request's response depend on what one client has or wants.
func DropConditions(request http.Header) {
	for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "If-Range", "Range"} {
		delete(request, name)
	}
}

// AddValidators makes a request conditional on a stored response (§4.3.1).
func AddValidators(request http.Header, stored Fields) {
	if tag, present := stored.Field("Etag"); present {
		request.Set("If-None-Match", tag)
	}
	if modified, present := stored.Field("Last-Modified"); present {
		request.Set("If-Modified-Since", modified)
	}
}

// Confirms reports whether the validators of a 304 or of the response to a HEAD are those of the stored
// response (§4.3.4, §4.3.5).
func Confirms(update, stored Fields) bool {
	if tag, present := update.Field("Etag"); present && Has(stored, "Etag") {
		return sameOpaqueTag(tag, Value(stored, "Etag"))
	}
	modified, present := dateField(update, "Last-Modified")
	before, known := dateField(stored, "Last-Modified")
	return !present || !known || modified.Equal(before)
}

// SharesValidator reports whether two responses have a validator of the same kind. If not, Confirms has had
// nothing to compare.
func SharesValidator(a, b Fields) bool {
	_, aDated := dateField(a, "Last-Modified")
	_, bDated := dateField(b, "Last-Modified")
	return aDated && bDated || Has(a, "Etag") && Has(b, "Etag")
}

// Update returns a stored header section with the fields of a 304 or HEAD response applied (§3.2). The fields
// that describe the stored bytes stay as they are.
func Update(stored Head, update http.Header) http.Header {
	merged := stored.Header()
	delete(merged, "Cache-Status") // It tells how the earlier response came.
	for name, lines := range update {
		switch name {
		case "Content-Length", "Content-Encoding", "Content-Range", "Trailer":
		case "Etag":
			if !Has(stored, "Etag") {
				merged[name] = lines
			}
		default:
			merged[name] = lines
		}
	}
	return merged
}
