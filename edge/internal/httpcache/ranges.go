package httpcache

import (
	"math"
	"net/http"
	"strconv"
	"strings"
)

// maxRanges is the most ranges that one request may name. With more, the whole response is sent.
const maxRanges = 16

// Span is a run of bytes in a body.
type Span struct{ Start, Length int64 }

// End is the offset of the first byte after the span.
func (s Span) End() int64 { return s.Start + s.Length }

// Range is the span as the value of a Range field.
func (s Span) Range() string {
	return "bytes=" + strconv.FormatInt(s.Start, 10) + "-" + strconv.FormatInt(s.End()-1, 10)
}

// ContentRange is the span as the value of a Content-Range field.
func (s Span) ContentRange(total int64) string {
	return "bytes " + s.Range()[len("bytes="):] + "/" + strconv.FormatInt(total, 10)
}

// rangeSpec is first-last, where -1 stands for a side that was left out.
type rangeSpec struct{ first, last int64 }

// Ranges is a valid Range field. It is empty if the whole response is wanted.
type Ranges []rangeSpec

// ParseRanges reads a Range field (RFC 9110 §14.1). One that is malformed or in another unit is ignored.
func ParseRanges(value string) Ranges {
	unit, list, _ := strings.Cut(value, "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil
	}
	var ranges Ranges
	for member := range Members(list) {
		firstText, lastText, hasDash := strings.Cut(member, "-")
		first, firstValid := parseOffset(firstText)
		last, lastValid := parseOffset(lastText)
		if !hasDash || !firstValid || !lastValid || first < 0 && last < 0 || last >= 0 && last < first || len(ranges) == maxRanges {
			return nil
		}
		ranges = append(ranges, rangeSpec{first, last})
	}
	return ranges
}

// maxOffset is what any greater offset counts as. It leaves room to add to it.
const maxOffset = math.MaxInt64 / 16

// parseOffset reads digits, and returns -1 for none.
func parseOffset(text string) (offset int64, valid bool) {
	if text == "" {
		return -1, true
	}
	return parseDigits(text, maxOffset)
}

// First returns the offsets of the first range as far as they are known without the body's size: a suffix
// starts at 0, and an open end is -1.
func (r Ranges) First() (first, last int64) {
	if r[0].first < 0 {
		return 0, 0
	}
	return r[0].first, r[0].last
}

// Resolve returns the spans to send of a body of the given size, with neighbours that touch joined. It returns
// none if no range is satisfiable, and the whole body if the ranges add up to more than that.
func (r Ranges) Resolve(total int64) []Span {
	var spans []Span
	var sum int64
	for _, spec := range r {
		start, end := spec.first, total
		if spec.first < 0 {
			start = max(total-spec.last, 0)
		} else if spec.last >= 0 {
			end = min(spec.last+1, total)
		}
		if start >= end {
			continue
		}
		if sum += end - start; sum > total {
			return []Span{{0, total}}
		}
		if n := len(spans); n > 0 && spans[n-1].Start <= start && start <= spans[n-1].End() {
			spans[n-1].Length = max(end, spans[n-1].End()) - spans[n-1].Start
		} else {
			spans = append(spans, Span{start, end - start})
		}
	}
	return spans
}

// RangeApplies reports whether a request's Range may be applied to a response, given its If-Range
// (RFC 9110 §13.1.5).
func RangeApplies(request Fields, status int, response Fields) bool {
	condition, present := request.Field("If-Range")
	switch {
	case status != http.StatusOK:
		return false
	case !present:
		return true
	case strings.HasPrefix(condition, `"`):
		return condition == Value(response, "Etag")
	}
	since, valid := parseDate(condition)
	modified, hasModified := dateField(response, "Last-Modified")
	date, hasDate := dateField(response, "Date")
	return valid && hasModified && hasDate && since.Equal(modified) && date.After(modified)
}

// ParseContentRange reads the Content-Range of a 206 whose complete length is known.
func ParseContentRange(value string) (span Span, total int64, valid bool) {
	unit, rest, _ := strings.Cut(value, " ")
	offsets, totalText, _ := strings.Cut(rest, "/")
	firstText, lastText, _ := strings.Cut(offsets, "-")
	first, firstValid := parseOffset(firstText)
	last, lastValid := parseOffset(lastText)
	total, totalValid := parseOffset(totalText)
	if !strings.EqualFold(unit, "bytes") || !firstValid || !lastValid || !totalValid ||
		first < 0 || last < first || total <= last || total == maxOffset {
		return Span{}, 0, false
	}
	return Span{first, last - first + 1}, total, true
}
