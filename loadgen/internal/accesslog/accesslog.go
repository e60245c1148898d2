// Package accesslog parses lines of access logs: common, combined, Squid's
// native format and Covey's own.
package accesslog

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Record is one request.
type Record struct {
	Time           time.Time
	Client, Method string
	// Host is empty if the line names none; Target is a path or an absolute URL.
	Host, Target string
	Status       int
	Bytes        int64
	// LogsReferer says that the format has a field for it, even if empty.
	LogsReferer bool
	Referer     string
	// Role (Sec-Fetch-Dest), MediaType and OriginMS are set where logged.
	Role, MediaType string
	OriginMS        float64
}

var errUnknownFormat = errors.New("not in common, combined, Squid or Covey log format")

// Parse reads a line of any of the formats. Further fields are ignored.
func Parse(line string) (Record, error) {
	if strings.HasPrefix(line, "{") {
		return parseCovey(line)
	}
	if fields, ok := squidFields(line); ok {
		return parseSquid(fields)
	}
	return parseCommon(line)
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
	if err := record.setOutcome(status, size); err != nil {
		return record, err
	}
	record.Method, record.Target = cutField(request)
	if version := strings.LastIndex(record.Target, " HTTP/"); version >= 0 {
		record.Target = record.Target[:version]
	}
	if rest, record.LogsReferer = strings.CutPrefix(rest, `"`); record.LogsReferer {
		if record.Referer, _, closed = cutQuoted(rest); !closed {
			return record, errors.New("cut off in the Referer")
		}
	}
	return record, nil
}

// hostAndClient reads the fields before the time, from the end, since syslog
// and container runtimes put theirs in front.
func hostAndClient(fields []string) (host, client string) {
	if len(fields) == 0 {
		return "", ""
	}
	at := max(len(fields)-3, 0)
	if at == 1 && strings.Contains(fields[0], ".") && !isAddress(fields[0]) {
		host = strings.TrimSuffix(fields[0], ":80")
	}
	return host, fields[at]
}

func isAddress(field string) bool {
	_, err := netip.ParseAddr(strings.TrimSuffix(field, ","))
	return err == nil
}

var timeLayouts = []string{"2/Jan/2006:15:04:05 -0700", "2/Jan/2006:15:04:05", time.RFC3339}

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
	record := Record{Client: fields[2], Method: fields[5], Target: fields[6]}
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

type coveyLine struct {
	Time        time.Time `json:"time"`
	Client      string    `json:"client"`
	Method      string    `json:"method"`
	Host        string    `json:"host"`
	Path        string    `json:"path"`
	Status      int       `json:"status"`
	Bytes       int64     `json:"bytes"`
	Referer     string    `json:"referer"`
	Dest        string    `json:"dest"`
	ContentType string    `json:"content_type"`
	Outcome     string    `json:"outcome"`
	MS          float64   `json:"ms"`
}

func parseCovey(text string) (Record, error) {
	var line coveyLine
	if err := json.Unmarshal([]byte(text), &line); err != nil || line.Method == "" || line.Time.IsZero() || line.Bytes < 0 {
		return Record{}, errUnknownFormat
	}
	if line.Outcome != "miss" && line.Outcome != "pass" && line.Outcome != "bypass" {
		line.MS = 0 // It tells nothing of the origin.
	}
	return Record{
		Time: line.Time, Client: line.Client, Method: line.Method, Host: line.Host, Target: cmp.Or(line.Path, "/"),
		Status: line.Status, Bytes: line.Bytes, LogsReferer: true, Referer: line.Referer,
		Role: line.Dest, MediaType: line.ContentType, OriginMS: max(line.MS, 0),
	}, nil
}
