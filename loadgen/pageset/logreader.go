package pageset

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/loadgen/internal/accesslog"
	"github.com/covey-cdn/covey/loadgen/internal/input"
	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

// Limits of access logs.
const (
	maxLogLineBytes = 1 << 20
	maxLogRequests  = 20_000_000
	// maxLeadingBadLines is how long a file may take to look like a log.
	maxLeadingBadLines = 1000
)

// unnamedHost stands for the site in lines that name no host, until the whole
// log has been seen, and stays if nothing tells better.
const unnamedHost = "site.test"

const none = -1

// logReader collects the usable requests of any number of logs.
type logReader struct {
	source  Source
	entries []logEntry
	// urls has what was requested or named in a Referer, as it was spelled.
	urls    []loggedURL
	urlAt   map[string]int32
	clients map[string]int32
	// parts are the entries that were answered with 206.
	parts []loggedPart

	lines, unusable, methodless int64
}

type logEntry struct {
	unixMicro            int64
	client, url, referer int32
	logsReferer          bool
}

type loggedURL struct {
	Object
	hostless, requested bool
	// isPart is set for one part of what a URL returns.
	isPart bool
	// schemes says under which of loggedSchemes it was requested, as far as the log tells.
	schemes [len(loggedSchemes)]bool
}

var loggedSchemes = [...]string{"http", "https"}

func newLogReader(source Source) *logReader {
	return &logReader{source: source, urlAt: map[string]int32{}, clients: map[string]int32{}}
}

var errNotALog = errors.New("no log line so far")

func (r *logReader) read(f file) error {
	var good, bad int64
	var firstBad string
	var formats []string
	var anyEscaped bool
	parser, start := accesslog.Parser{Fields: r.source.Fields}, len(r.entries)
	err := input.LinesSkipping(f.text, f.name, maxLogLineBytes, func(line []byte, number int) error {
		line, escaped := input.EscapeInvalid(line)
		anyEscaped = anyEscaped || escaped
		record, err := parser.Parse(string(line))
		if errors.Is(err, accesslog.ErrDirective) {
			return nil
		}
		if err == nil {
			if good++; !slices.Contains(formats, record.Format) {
				formats = append(formats, record.Format)
			}
			return r.add(record)
		}
		if bad++; bad == 1 {
			firstBad = fmt.Sprintf("line %d is %.160q: %v", number, line, err)
		}
		if good == 0 && bad >= maxLeadingBadLines {
			return errNotALog
		}
		return nil
	}, func(number int) {
		if bad++; bad == 1 {
			firstBad = fmt.Sprintf("line %d is longer than the limit of %s", number, humanize.IBytes(maxLogLineBytes))
		}
	})
	switch {
	case good == 0 && bad > 0:
		return unreadable{fmt.Errorf("%s: not a HAR file, Lighthouse report, page set or usable access log; %s", f.name, firstBad)}
	case good == 0:
		return unreadable{cmp.Or(err, fmt.Errorf("%s: %w", f.name, errEmpty))}
	case err != nil:
		return err
	case bad > 0:
		r.source.notef("%s: skipped %s bad of %s lines; the first, %s", f.name, humanize.Comma(bad), humanize.Comma(good+bad), firstBad)
	}
	r.source.notef("%s: %s format; lines read: %s, skipped: %s", f.name, strings.Join(formats, " and "), humanize.Comma(good), humanize.Comma(bad))
	if anyEscaped {
		r.source.notef("%s: %s", f.name, notUTF8)
	}
	// Some servers keep the Referer's place in the line, and never fill it.
	if added := r.entries[start:]; !slices.ContainsFunc(added, func(e logEntry) bool { return e.referer != none }) {
		for i := range added {
			added[i].logsReferer = false
		}
	}
	return nil
}

func (r *logReader) add(record accesslog.Record) error {
	r.lines++
	address, hostless := record.Target, false
	if strings.HasPrefix(address, "/") {
		address, hostless = "https://"+cmp.Or(record.Host, unnamedHost)+address, record.Host == ""
	}
	index := int32(none)
	if usable(record.Method, record.Status) && record.Bytes <= maxObjectSize {
		index = r.intern(address)
	}
	if index == none {
		r.unusable++
		return nil
	}
	if len(r.entries) == maxLogRequests {
		return fmt.Errorf("more requests than the limit of %s; use a shorter stretch of the log", humanize.Comma(maxLogRequests))
	}
	if record.Method == "" {
		r.methodless++
	}
	u := &r.urls[index]
	if !u.requested || record.MediaType != "" && record.Status == http.StatusOK {
		u.Type = kind.Of(record.Role, record.MediaType, address)
	}
	u.requested, u.hostless = true, hostless
	scheme := record.Scheme
	if address == record.Target {
		scheme, _, _ = strings.Cut(address, ":")
	}
	if i := slices.Index(loggedSchemes[:], strings.ToLower(scheme)); i >= 0 {
		u.schemes[i] = true
	}
	if record.Status == http.StatusPartialContent {
		r.parts = append(r.parts, newPart(len(r.entries), record))
	} else if record.Status != http.StatusNotModified { // An aborted response logs less than the whole.
		u.Size = max(u.Size, record.Bytes)
	}
	u.MS = cmp.Or(u.MS, record.OriginMS)

	client, known := r.clients[record.Client]
	if !known {
		client = int32(len(r.clients))
		r.clients[strings.Clone(record.Client)] = client
	}
	r.entries = append(r.entries, logEntry{record.Time.UnixMicro(), client, index, r.intern(record.Referer), record.LogsReferer})
	return nil
}

// intern returns an index into urls, or none for anything but a web URL.
func (r *logReader) intern(address string) int32 {
	if index, known := r.urlAt[address]; known {
		return index
	}
	if len(address) < len("http://a") {
		return none
	}
	name, err := nameOf(address)
	if err != nil {
		return none
	}
	address = strings.Clone(address) // Or it would keep its whole line alive.
	r.urlAt[address] = int32(len(r.urls))
	if !utf8.ValidString(address) {
		address = escapeTarget(address) // JSON has no other way to keep such bytes.
	}
	r.urls = append(r.urls, loggedURL{Object: Object{URL: withoutSecrets(address), Name: name, Type: kind.Of("", "", address)}})
	return int32(len(r.urls) - 1)
}

// nameSite gives the lines without a host the site's name, so that they meet
// the Referers that name them.
func (r *logReader) nameSite() {
	hosts := r.source.Hosts
	if len(hosts) == 0 {
		hosts = r.guessHosts()
	}
	if len(hosts) == 0 {
		return
	}
	aliases := map[string]bool{}
	for _, host := range hosts {
		aliases[bareHost(host)] = true
	}
	site := bareHost(hosts[0])
	for i := range r.urls {
		u := &r.urls[i]
		if host, path, _ := strings.Cut(u.Name, "/"); u.hostless || aliases[host] || aliases[withoutPort(host)] {
			u.Name = site + "/" + path
			u.URL = "https://" + u.Name
		}
	}
}

// bareHost takes a host name or a URL.
func bareHost(host string) string {
	if !strings.Contains(host, "://") {
		host = "https://" + host
	}
	name, _ := nameOf(host)
	host, _, _ = strings.Cut(name, "/")
	return host
}

// guessHosts takes the site to be the host whose pages embed most of its
// objects, with or without "www.".
func (r *logReader) guessHosts() []string {
	votes := map[string]int{}
	var best string
	for _, entry := range r.entries {
		if u := &r.urls[entry.url]; u.hostless && u.Type != kind.Document && entry.referer != none {
			host, _, _ := strings.Cut(r.urls[entry.referer].Name, "/")
			if votes[host]++; votes[host] > votes[best] {
				best = host
			}
		}
	}
	if best == "" {
		return nil
	}
	r.source.notef("the log names no host; took %q from its Referers (--host sets it)", best)
	bare := strings.TrimPrefix(best, "www.")
	aliases := []string{best, bare, "www." + bare}
	r.warnOfOtherSites(votes, aliases)
	return aliases
}

// warnOfOtherSites takes the hosts whose pages embed the log's objects. One with
// a tenth of the site's count is more than a search engine or a stray link.
func (r *logReader) warnOfOtherSites(votes map[string]int, aliases []string) {
	others := slices.DeleteFunc(slices.Sorted(maps.Keys(votes)), func(host string) bool {
		return slices.Contains(aliases, host) || votes[host]*10 < votes[aliases[0]]
	})
	if len(others) > 0 {
		r.source.notef("warning: the log seems to hold several sites (also %q), whose equal paths count as one object, which overstates hits; log the host",
			others[:min(len(others), 3)])
	}
}

// finish returns the log, or nil if it has no usable request. sortParts says what becomes of partial responses.
func (r *logReader) finish(sortParts func()) *Log {
	if r.unusable > 0 {
		r.source.notef("left out %s of %s logged requests: %s", humanize.Comma(r.unusable), humanize.Comma(r.lines), notUsable)
	}
	if r.methodless > 0 {
		r.source.notef("requests with no method, taken as GET: %s", humanize.Comma(r.methodless))
	}
	if len(r.entries) == 0 {
		return nil
	}
	r.unifyHosts()
	r.nameSite()
	r.unifyTargets()
	sortParts()
	log, guessed := assemble(r.entries, r.urls)
	if guessed {
		r.source.notef("the log has no Referer, so pages go by timing: an object counts as part of the page that its client asked for in the %v before", viewGap)
	}
	return log
}
