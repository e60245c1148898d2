// Package accesslog parses the access logs of web servers, proxies and CDNs.
package accesslog

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Record is one request.
type Record struct {
	// Format names the format of the line.
	Format         string
	Time           time.Time
	Client, Method string
	// Scheme and Host are empty if the line names none; Target is a path or an absolute URL.
	Scheme, Host, Target string
	Status               int
	Bytes                int64
	// LogsReferer says that the format has a field for it, even if empty.
	LogsReferer bool
	Referer     string
	// Role (Sec-Fetch-Dest), MediaType and OriginMS are set where logged.
	Role, MediaType string
	OriginMS        float64
	// Range is the request's Range or the response's Content-Range, such as "bytes=0-99", where logged.
	Range string
}

var errUnknownFormat = errors.New("not in a known log format")

// ErrDirective is the error for a line that describes the log, and is no request.
var ErrDirective = errors.New("a directive")

// Parser reads the lines of one file, in order.
type Parser struct {
	// Fields maps our name of a field to the log's, for JSON and W3C logs.
	Fields map[string]string
	// columns are those of the latest #Fields directive.
	columns []string
}

// criPrefix is what Kubernetes' runtimes put before each line of a container.
var criPrefix = regexp.MustCompile(`^\d{4}-\S+ std(?:out|err) F `)

// Parse reads a line of any of the formats. Further fields are ignored.
func (p *Parser) Parse(line string) (Record, error) {
	line = line[len(criPrefix.FindString(line)):]
	if strings.HasPrefix(line, "#") {
		return Record{}, p.directive(line)
	}
	if strings.HasPrefix(line, "{") {
		return p.parseJSON(line)
	}
	record, err := parseText(line)
	if !errors.Is(err, errUnknownFormat) {
		return record, err
	}
	if start := strings.Index(line, ` {"`); start >= 0 && strings.HasSuffix(line, "}") {
		return p.parseJSON(line[start+1:]) // after syslog's prefix
	}
	if p.columns != nil {
		return p.parseW3C(line)
	}
	return record, err
}

// parseText reads the formats whose fields are known by their position.
func parseText(line string) (Record, error) {
	if fields, ok := squidFields(line); ok {
		return parseSquid(fields)
	}
	record, err := parseCommon(line)
	if err == nil {
		return record, nil
	}
	for _, layout := range balancerLayouts {
		if parts := layout.line.FindStringSubmatch(line); parts != nil {
			return layout.parse(parts)
		}
	}
	return record, err
}

// parseCommon reads
//
//	[vhost] client ident user [time] "request" status bytes ["referer" "agent"]
func parseCommon(line string) (record Record, err error) {
	head, rest, found := strings.Cut(line, `] "`)
	open := strings.LastIndexByte(head, '[')
	if !found || open < 0 {
		return record, errUnknownFormat
	}
	if record.Time, err = parseTime(head[open+1:]); err != nil {
		return record, err
	}
	record.Host, record.Client = hostAndClient(strings.Fields(head[:open]))

	request, rest, closed := cutQuoted(rest)
	status, rest := cutField(rest)
	size, rest := cutField(rest)
	if !closed || size == "" {
		return record, errors.New("cut off before the status and size")
	}
	record.setRequest(request)
	// Envoy has its flags where the others have the size.
	if !isDigits(size) && rest != "" && rest[0] != '"' && strings.Contains(head[open:], "T") {
		return parseEnvoy(record, status, rest)
	}
	if err := record.setOutcome(status, size); err != nil {
		return record, err
	}
	if record.Format = "common"; record.Status == http.StatusPartialContent {
		record.Range = loggedRange.FindString(rest)
	}
	if rest, record.LogsReferer = strings.CutPrefix(rest, `"`); record.LogsReferer {
		record.Format = "combined"
		if record.Referer, _, closed = cutQuoted(rest); !closed {
			return record, errors.New("cut off in the Referer")
		}
	}
	return record, nil
}

// loggedRange finds a Range or Content-Range among the fields that an operator has added to a line.
var loggedRange = regexp.MustCompile(`\bbytes[= ]\d*-\d*(?:, ?\d*-\d*)*`)

// hostAndClient reads the fields before the time, from the end, since syslog
// and container runtimes put theirs in front.
func hostAndClient(fields []string) (host, client string) {
	if len(fields) == 0 {
		return "", ""
	}
	at := max(len(fields)-3, 0)
	// X-Forwarded-For is a list, whose first is the client.
	for at > 0 && strings.HasSuffix(fields[at-1], ",") {
		at--
	}
	switch {
	case (at == 1 || at > 1 && strings.HasSuffix(fields[at-2], ":")) && isHostName(fields[at-1]):
		host = fields[at-1]
	case len(fields) == 3 && isAddress(fields[0]) && isHostName(fields[1]): // lighttpd
		host = fields[1]
	}
	client, _, _ = strings.Cut(fields[at], ",")
	return strings.TrimSuffix(host, ":80"), client
}

var hostName = regexp.MustCompile(`^([\w-]+\.)+[A-Za-z][\w-]*\.?(:\d+)?$`)

func isHostName(field string) bool { return hostName.MatchString(field) }

func isDigits(field string) bool { return field != "" && strings.Trim(field, "0123456789") == "" }

// setRequest reads a request line.
func (r *Record) setRequest(request string) {
	r.Method, r.Target = cutField(request)
	if version := strings.LastIndex(r.Target, " HTTP/"); version >= 0 {
		r.Target = r.Target[:version]
	}
}

func isAddress(field string) bool {
	_, err := netip.ParseAddr(strings.TrimSuffix(field, ","))
	return err == nil
}

var timeLayouts = []string{
	"2/Jan/2006:15:04:05 -0700", "2/Jan/2006:15:04:05", time.RFC3339,
	"2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05", time.DateTime, "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 -0700",
}

func parseTime(text string) (time.Time, error) {
	for _, layout := range timeLayouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("time %.40q is not like 10/Oct/2025:13:55:36 +0000", text)
}

func (r *Record) setOutcome(status, size string) (err error) {
	if r.Status, err = strconv.Atoi(status); err != nil {
		return fmt.Errorf("status %.20q is not a number", status)
	}
	if r.Bytes, err = strconv.ParseInt(size, 10, 64); size != "-" && (err != nil || r.Bytes < 0) {
		return fmt.Errorf("size %.20q is not a number of bytes", size)
	}
	return nil
}

func cutField(text string) (field, rest string) {
	text = strings.TrimLeft(text, " \t")
	end := strings.IndexAny(text, " \t")
	if end < 0 {
		return text, ""
	}
	return text[:end], strings.TrimLeft(text[end:], " \t")
}

// cutQuoted reads up to the closing quote, undoing Apache's and nginx's escapes.
func cutQuoted(text string) (value, rest string, closed bool) {
	if end := strings.IndexAny(text, `"\`); end >= 0 && text[end] == '"' {
		return text[:end], text[end+1:], true
	}
	var unescaped []byte
	for text != "" && text[0] != '"' {
		c, tail := text[0], text[1:]
		if c == '\\' {
			if r, multibyte, after, err := strconv.UnquoteChar(text, '"'); err == nil && !multibyte {
				c, tail = byte(r), after
			}
		}
		unescaped, text = append(unescaped, c), tail
	}
	rest, closed = strings.CutPrefix(text, `"`)
	return string(unescaped), rest, closed
}

// squidFields splits a line that begins like
//
//	seconds elapsed client result/status bytes method URL user peer type
func squidFields(line string) ([]string, bool) {
	if first, _ := cutField(line); strings.Trim(first, "0123456789.") != "" || strings.Count(first, ".") > 1 {
		return nil, false
	}
	fields := strings.Fields(line)
	return fields, len(fields) >= 7 && strings.Contains(fields[3], "/") && !strings.HasPrefix(fields[3], "[")
}

func parseSquid(fields []string) (Record, error) {
	record := Record{Format: "Squid", Client: fields[2], Method: fields[5], Target: fields[6]}
	seconds, err := strconv.ParseFloat(fields[0], 64)
	if err != nil || seconds > math.MaxUint32 {
		return record, fmt.Errorf("time %.40q is not in seconds since 1970", fields[0])
	}
	elapsed, err := strconv.ParseUint(fields[1], 10, 32)
	if err != nil {
		return record, fmt.Errorf("duration %.20q is not in milliseconds", fields[1])
	}
	// Squid stamps the end of a request, which can put a page after its objects.
	record.Time = time.UnixMilli(int64(math.Round(seconds*1000)) - int64(elapsed))
	result, status, _ := strings.Cut(fields[3], "/")
	if strings.Contains(result, "MISS") {
		record.OriginMS = float64(elapsed)
	}
	if len(fields) >= 10 {
		record.MediaType = fields[9]
	}
	return record, record.setOutcome(status, fields[4])
}
