package httpcache

import (
	"net/http"
	"strings"
	"time"
)

// The three forms of HTTP-date (RFC 9110 §5.6.7) after the day's name, with a shape that time.Parse is too
// lenient to enforce: 9 is a digit, a is a letter, _ is a digit or a space.
var dateForms = [...]struct{ shape, layout string }{
	{", 99 aaa 9999 99:99:99 GMT", ", 02 Jan 2006 15:04:05 GMT"},
	{", 99-aaa-99 99:99:99 GMT", ", 02-Jan-06 15:04:05 GMT"},
	{" aaa _9 99:99:99 9999", " Jan _2 15:04:05 2006"},
}

// parseDate reads an HTTP-date in any of its three forms, in any case (§4.2).
func parseDate(value string) (time.Time, bool) {
	dayEnd := strings.IndexAny(value, ", ")
	if dayEnd < len("Mon") {
		return time.Time{}, false
	}
	rest := strings.ToUpper(value[dayEnd:])
	for _, form := range dateForms {
		if hasShape(rest, form.shape) {
			t, err := time.Parse(form.layout, rest)
			return t, err == nil
		}
	}
	return time.Time{}, false
}

func hasShape(s, shape string) bool {
	if len(s) != len(shape) {
		return false
	}
	for i := range len(s) {
		c := s[i]
		fits := c == shape[i]
		switch shape[i] {
		case '9':
			fits = isDigit(c)
		case '_':
			fits = isDigit(c) || c == ' '
		case 'a':
			fits = 'A' <= c && c <= 'Z'
		}
		if !fits {
			return false
		}
	}
	return true
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// FormatDate writes an HTTP-date in its preferred form.
func FormatDate(t time.Time) string { return t.UTC().Format(http.TimeFormat) }

func dateField(f Fields, name string) (time.Time, bool) { return parseDate(Value(f, name)) }

// maxDelta is what any greater number of seconds counts as (§1.2.2).
const maxDelta = 1 << 31

// parseDelta reads delta-seconds: digits and nothing else.
func parseDelta(value string) (time.Duration, bool) {
	seconds, valid := parseDigits(value, maxDelta)
	return time.Duration(seconds) * time.Second, valid
}

// parseDigits takes any greater number for most.
func parseDigits(text string, most int64) (n int64, valid bool) {
	for i := range len(text) {
		if !isDigit(text[i]) {
			return 0, false
		}
		n = min(n*10+int64(text[i]-'0'), most)
	}
	return n, text != ""
}
