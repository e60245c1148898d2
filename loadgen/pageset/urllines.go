package pageset

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/covey-cdn/covey/loadgen/internal/input"
)

// urlColumns are what spreadsheets and crawlers call the column of URLs, the best first.
var urlColumns = []string{"url", "urls", "address", "loc", "link", "uri", "page", "top pages", "path", "page path"}

const maxHeaderBytes = 4 << 10

// urlLines reads a list with a URL on each line, or a table under a header that names their column.
type urlLines struct {
	host string
	// separator is 0 until a header has been seen.
	separator  rune
	column     int
	schemeless bool
}

func (l *URLList) readList(f file, source Source) error {
	var lines urlLines
	if len(source.Hosts) > 0 {
		lines.host = bareHost(source.Hosts[0])
	}
	var bad rejects
	var jsonAt int
	err := input.LinesSkipping(f.text, f.name, maxLogLineBytes, func(line []byte, number int) error {
		if bad.good == 0 && lines.takeHeader(string(line)) {
			bad = rejects{} // What stood above it was a title.
			return nil
		}
		if jsonAt == 0 && line[0] == '{' {
			jsonAt = number
		}
		address, err := lines.address(string(line))
		if err == nil && address == "" {
			return nil
		} else if err == nil {
			err = l.Add(ListedURL{URL: address})
		}
		if bad.good == 0 && bad.bad >= maxLeadingBadLines {
			return errNotALog
		}
		return bad.note(number, err)
	}, func(number int) { _ = bad.note(number, errors.New("too long")) })
	switch {
	case bad.good == 0 && jsonAt > 0:
		return unreadable{fmt.Errorf("%s: JSON begins at line %d; if it is a page set, remove the lines above it", f.name, jsonAt)}
	case bad.good == 0 && bad.bad > 0:
		return unreadable{fmt.Errorf("%s: not a list of URLs, sitemap, page set or access log; line %d is %w", f.name, bad.first, bad.cause)}
	case bad.good == 0 && lines.separator != 0:
		return unreadable{cmp.Or(err, fmt.Errorf("%s: %w below its header", f.name, errEmpty))}
	case bad.good == 0:
		return unreadable{cmp.Or(err, fmt.Errorf("%s: %w", f.name, errEmpty))}
	}
	if bad.report(source, f.name, "line"); lines.schemeless && l.Scheme == "" {
		source.notef("%s: a line %s", f.name, noScheme)
	}
	return err
}

func cells(line string, separator rune) []string {
	r := csv.NewReader(strings.NewReader(line))
	r.Comma, r.LazyQuotes, r.TrimLeadingSpace = separator, true, separator != '\t'
	row, _ := r.Read() // With lazy quotes, every line is a row.
	for i := range row {
		row[i] = strings.TrimSpace(row[i])
	}
	return row
}

func (u *urlLines) takeHeader(line string) bool {
	if len(line) > maxHeaderBytes || line[0] == '#' {
		return false
	}
	for _, name := range urlColumns {
		for _, separator := range ",;\t|" {
			if column := slices.Index(cells(strings.ToLower(line), separator), name); column >= 0 {
				u.separator, u.column = separator, column
				if !strings.ContainsRune(line, separator) {
					u.separator = '\t' // With one column, a comma is part of the URL.
				}
				return true
			}
		}
	}
	return false
}

var (
	startsWithHost = regexp.MustCompile(`^([\pL\d-]+\.)+\pL[\pL\d-]+(:\d+)?/`)
	// secondURL is how a line looks that has several, unless they are in a query.
	secondURL = regexp.MustCompile(`^[^?]*[\s,;|]"?https?://`)
)

// address returns a line's URL, or "" for a comment or an empty row.
func (u *urlLines) address(line string) (string, error) {
	// In a table's first cell, #N/A is no comment.
	comment := strings.HasPrefix(line, "#") && (u.column == 0 || len(cells(line, u.separator)) <= u.column)
	if comment || strings.Trim(line, ",;|\t\" ") == "" {
		return "", nil
	}
	if !utf8.ValidString(line) {
		return "", errors.New("not UTF-8; save the file as UTF-8 or UTF-16")
	}
	address, err := u.cell(line)
	switch {
	case err != nil:
		return "", err
	case secondURL.MatchString(address):
		return "", errors.New("several URLs; put each on a line of its own")
	case strings.HasPrefix(address, "//"):
		address = "https:" + address
	case strings.HasPrefix(address, "/") && u.host == "":
		return "", errors.New("a path without a host; give the site's with --host")
	case strings.HasPrefix(address, "/"):
		address = "https://" + u.host + address
	case startsWithHost.MatchString(address):
		address = "https://" + address
	case address == "":
		return "", errNotAURL
	default:
		return address, nil
	}
	u.schemeless = true
	return address, nil
}

// cell takes the URL out of its row, its quotes or its brackets.
func (u *urlLines) cell(line string) (string, error) {
	if u.separator != 0 {
		row := cells(line, u.separator)
		if u.separator == '\t' && len(row) <= u.column { // Empty cells at the line's start have been trimmed away.
			return row[0], nil
		} else if len(row) <= u.column {
			return "", errors.New("a row with fewer cells than the header")
		}
		return row[u.column], nil
	}
	for _, marks := range [...][2]string{{`"`, `"`}, {"'", "'"}, {"<", ">"}, {"“", "”"}} {
		if rest, opened := strings.CutPrefix(line, marks[0]); opened {
			inner, _, _ := strings.Cut(rest, marks[1])
			return strings.TrimSpace(inner), nil
		}
	}
	first, _, _ := strings.Cut(line, "\t")
	first, _, _ = strings.Cut(first, " #")
	return strings.TrimSpace(first), nil
}
