package pageset

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/unicode/norm"

	"github.com/covey-cdn/covey/loadgen/internal/accesslog"
	"github.com/covey-cdn/covey/loadgen/internal/input"
	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

// Limits of a URLList.
const (
	maxListedURLs  = 5_000_000
	maxListedBytes = 512 << 20
	maxURLBytes    = 16 << 10
)

// URLList is distinct URLs, spelt as a browser would ask for them, and without user, password or fragment. The zero
// value is an empty list.
type URLList struct {
	// URLs are in the order of their files. Those of logs come last, the most requested first.
	URLs []ListedURL
	// Scheme, if set, replaces that of each URL that is added.
	Scheme string

	known map[string]bool
	bytes int
}

// ListedURL is one entry of a URLList.
type ListedURL struct {
	URL string
	// Page is the URL of the page that it is part of, which for a document is its own, or empty if that is unknown.
	Page string
	// Sitemap is set for one that a sitemap index names.
	Sitemap bool
}

// ErrListFull is the error for a URL beyond a list's limits.
var ErrListFull = fmt.Errorf("more than the limit of %s URLs, or of %s of them; split the work",
	humanize.Comma(maxListedURLs), humanize.IBytes(maxListedBytes))

// Add appends a URL, unless the list has it.
func (l *URLList) Add(u ListedURL) (err error) {
	if u.URL, err = l.spell(u.URL); err != nil || l.known[u.URL] {
		return err
	}
	if len(l.URLs) == maxListedURLs || l.bytes+len(u.URL)+len(u.Page) > maxListedBytes {
		return ErrListFull
	}
	if u.Page != "" {
		u.Page, _ = l.spell(u.Page)
	} else if !u.Sitemap && kind.Of("", "", u.URL) == kind.Document {
		u.Page = u.URL
	}
	if l.known == nil {
		l.known = map[string]bool{}
	}
	l.URLs, l.known[u.URL], l.bytes = append(l.URLs, u), true, l.bytes+len(u.URL)+len(u.Page)
	return nil
}

// errNotAURL does not repeat the text, which may hold a password.
var errNotAURL = errors.New("not an http or https URL")

func (l *URLList) spell(address string) (string, error) {
	if len(address) > maxURLBytes {
		return "", fmt.Errorf("longer than the limit of %s for a URL", humanize.IBytes(maxURLBytes))
	}
	name, err := nameOf(address)
	if err != nil {
		return "", errNotAURL
	}
	scheme, _, _ := strings.Cut(strings.TrimSpace(address), ":")
	return cmp.Or(l.Scheme, strings.ToLower(scheme)) + "://" + name, nil
}

// Load adds the URLs of lists, sitemaps, sitemap indexes, page sets, HAR files and access logs, each plain or
// compressed and known by its content. Of a page set or HAR file it takes the pages, and with objects what they load.
func (l *URLList) Load(source Source, objects bool) error {
	logs := newLogReader(source)
	err := eachFile(source, func(f file) error {
		head, _ := input.Head(f.text, f.text.Size()) // detect has had any error.
		switch head = bytes.TrimSpace(head); {
		case f.format != formatLog:
			return l.readPages(f, source, objects)
		case bytes.HasPrefix(head, []byte("{")), looksLogged(string(head), source.Fields):
			return logs.read(f)
		case bytes.HasPrefix(head, []byte("<")) && !bytes.HasPrefix(head, []byte("<http")):
			return l.readSitemap(f, source)
		}
		return l.readList(f, source)
	})
	if err == nil {
		err = l.addLogged(logs)
	}
	if err == nil && len(l.URLs) == 0 {
		return fmt.Errorf("%s: no URLs", describe(source.Paths))
	}
	if i := slices.IndexFunc(l.URLs, ListedURL.decomposed); i >= 0 {
		path, _, _ := strings.Cut(l.URLs[i].URL, "?")
		source.notef("warning: an accent stands apart from its letter in %s, which makes it another URL than the one that people type; kept as it is", path)
	}
	return err
}

// decomposed is true of a URL whose letters are spelt as macOS may save them. Some sites do have such URLs.
func (u ListedURL) decomposed() bool {
	text, _ := url.PathUnescape(u.URL)
	return !norm.NFC.IsNormalString(text)
}

// looksLogged reports whether any line of a text's start is one of an access log.
func looksLogged(head string, fields map[string]string) bool {
	parser := accesslog.Parser{Fields: fields}
	for line := range strings.FieldsFuncSeq(head, func(c rune) bool { return c == '\n' || c == '\r' }) {
		if _, err := parser.Parse(strings.TrimSpace(line)); err == nil {
			return true
		}
	}
	return false
}

func (l *URLList) readPages(f file, source Source, objects bool) error {
	im := &importer{source: source, set: new(Set)}
	if err := im.file(f); err != nil {
		return err
	}
	if im.unusable > 0 {
		source.notef("%s: left out %s of %s captured requests: %s", f.name, humanize.Comma(im.unusable), humanize.Comma(im.captured), notUsable)
	}
	var bad rejects
	for i, page := range im.set.Pages {
		urls := []string{page.URL}
		for j := 0; objects && j < len(page.Objects); j++ {
			urls = append(urls, im.set.Objects[page.Objects[j]].URL)
		}
		for _, address := range urls {
			if err := bad.note(i+1, l.Add(ListedURL{URL: address, Page: page.URL})); err != nil {
				return fmt.Errorf("%s: %w", f.name, err)
			}
		}
	}
	bad.report(source, f.name, "page")
	return nil
}

func (l *URLList) addLogged(r *logReader) error {
	if r.unusable > 0 {
		r.source.notef("left out %s of %s logged requests: %s", humanize.Comma(r.unusable), humanize.Comma(r.lines), notUsable)
	}
	r.unifyHosts()
	r.nameSite()
	requests := make([]int, len(r.urls))
	var order []int32
	for _, entry := range r.entries {
		if requests[entry.url]++; requests[entry.url] == 1 {
			order = append(order, entry.url)
		}
	}
	slices.SortStableFunc(order, func(a, b int32) int { return requests[b] - requests[a] })
	var bad rejects
	guessed := false
	for i, index := range order {
		u := &r.urls[index]
		if u.hostless && u.host() == unnamedHost && len(r.source.Hosts) == 0 {
			return errors.New("the log names no host; give the site's with --host")
		}
		if u.schemes == [2]bool{} {
			u.schemes[1], guessed = true, true
		}
		for s, scheme := range loggedSchemes {
			if u.schemes[s] {
				if err := bad.note(i+1, l.Add(ListedURL{URL: scheme + "://" + u.Name})); err != nil {
					return err
				}
			}
		}
	}
	if bad.report(r.source, "the log", "URL"); guessed && l.Scheme == "" {
		r.source.notef("the log %s", noScheme)
	}
	return nil
}

const noScheme = "names no scheme; took https (--scheme sets it)"

// rejects counts the entries of a file that are no usable URL.
type rejects struct {
	good, bad int64
	first     int
	cause     error
}

// note takes what became of the entry at a place, and returns the error if that must end the reading.
func (r *rejects) note(place int, err error) error {
	switch {
	case err == nil:
		r.good++
	case errors.Is(err, ErrListFull):
		return err
	default:
		if r.bad++; r.bad == 1 {
			r.first, r.cause = place, err
		}
	}
	return nil
}

func (r *rejects) report(source Source, name, place string) {
	if r.bad > 0 {
		source.notef("%s: skipped %s of %s entries; the first, at %s %d, is %v",
			name, humanize.Comma(r.bad), humanize.Comma(r.good+r.bad), place, r.first, r.cause)
	}
}
