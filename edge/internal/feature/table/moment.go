package table

import (
	"strings"
	"time"
)

// momentRank ranks a date or timestamp in ISO 8601, of the years 1 to 9999, by its microsecond.
func momentRank(text string, k kind) (rank, bool) {
	switch text {
	case "-infinity":
		return 0, true
	case "infinity":
		return topRank, true
	}
	m := momentReader{parser: parser{rest: text}}
	year, month, day := m.field("", 4, 9999), m.field("-", 2, 12), m.field("-", 2, 31)
	t := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if year == 0 || month == 0 || t.Day() != day {
		return 0, false
	}
	zoned := false
	if k != kindDate && (m.take("T") || m.take(" ")) {
		t = t.Add(m.timeOfDay())
		var offset time.Duration
		// A timestamp without time zone ignores the one that it is given.
		if offset, zoned = m.zone(); k == kindTimestampTZ {
			t = t.Add(-offset)
		}
	}
	// Without a zone, the instant depends on the database's settings.
	return signedRank(t.UnixMicro()), !m.failed && m.rest == "" && (zoned || k != kindTimestampTZ)
}

type momentReader struct {
	parser
	failed bool
}

// field consumes a separator and a number of exactly so many digits.
func (m *momentReader) field(separator string, digits, most int) (n int) {
	if !m.take(separator) || len(m.rest) < digits {
		m.failed = true
		return 0
	}
	for _, c := range m.rest[:digits] {
		n, m.failed = 10*n+int(c-'0'), m.failed || !isDigit(c)
	}
	m.rest, m.failed = m.rest[digits:], m.failed || n > most
	return n
}

func (m *momentReader) timeOfDay() time.Duration {
	d := time.Duration(m.field("", 2, 23))*time.Hour + time.Duration(m.field(":", 2, 59))*time.Minute
	if !m.take(":") {
		return d
	}
	d += time.Duration(m.field("", 2, 59)) * time.Second
	if !m.take(".") {
		return d
	}
	digits := len(m.rest) - len(strings.TrimLeft(m.rest, "0123456789"))
	if digits == 0 || digits > 6 { // PostgreSQL would round the seventh.
		m.failed = true
		return 0
	}
	fraction := time.Duration(m.field("", digits, 999999))
	for range 9 - digits {
		fraction *= 10
	}
	return d + fraction
}

func (m *momentReader) zone() (offset time.Duration, present bool) {
	west := m.take("-")
	if !west && !m.take("+") {
		return 0, m.take("Z")
	}
	offset = time.Duration(m.field("", 2, 15)) * time.Hour
	for _, unit := range [...]time.Duration{time.Minute, time.Second} {
		if m.take(":") {
			offset += time.Duration(m.field("", 2, 59)) * unit
		}
	}
	if west {
		offset = -offset
	}
	return offset, true
}
