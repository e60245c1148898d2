package httpcache

import (
	"net/http"
	"strings"
)

// RangeInDoubt reports whether a cache would ignore a request's Range for a stored response, though the origin might
// honour it. With mirrors, the origin may know the response by other validators too.
func RangeInDoubt(request Fields, status int, response Fields, mirrors bool) bool {
	if status != http.StatusOK {
		return false
	}
	value := Value(request, "Range")
	unit, list, _ := strings.Cut(value, "=")
	offered, stated := response.Field("Accept-Ranges")
	switch {
	case stated && !HasMember(offered, unit) && !Has(response, "Content-Range"):
		return false
	case !strings.EqualFold(unit, "bytes"):
		return true
	case ParseRanges(value) == nil:
		return strings.Count(list, ",") >= maxRanges
	case RangeApplies(request, status, response):
		return false
	}
	condition := Value(request, "If-Range")
	if strings.HasPrefix(condition, `"`) {
		// A weak tag may be that of a compressed form, where the plain bytes have a strong one.
		return mirrors || !strings.HasPrefix(Value(response, "Etag"), `"`)
	}
	// A date that is the response's own was too recent then to be trusted, but need not be now.
	since, valid := parseDate(condition)
	modified, known := dateField(response, "Last-Modified")
	return valid && (mirrors || known && since.Equal(modified))
}
