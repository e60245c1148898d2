package accesslog

import (
	"errors"
	"regexp"
	"strings"
)

// layout is a format whose groups are named client, time, status, size and request.
type layout struct {
	format string
	line   *regexp.Regexp
}

var balancerLayouts = []layout{
	{"HAProxy", regexp.MustCompile(`(?:^|\s)(?P<client>\S+):\d+ \[(?P<time>[^\]]+)\] \S+ \S+ (?:[-+]?\d+/){4}[-+]?\d+ ` +
		`(?P<status>-?\d+) \+?(?P<size>\d+) [^"]*"(?P<request>[^"]*)"`)},
	{"ALB", regexp.MustCompile(`^(?:\w+ )?(?P<time>\d{4}-\S+Z) \S+ (?P<client>\S+):\d+ \S+ (?:[-\d.]+ ){3}` +
		`(?P<status>\d+) \S+ \d+ (?P<size>\d+) "(?P<request>[^"]*)"`)},
}

func (l layout) parse(parts []string) (record Record, err error) {
	part := func(name string) string { return parts[l.line.SubexpIndex(name)] }
	record = Record{Format: l.format, Client: part("client")}
	record.setRequest(part("request"))
	if record.Time, err = parseTime(part("time")); err != nil {
		return record, err
	}
	return record, record.setOutcome(part("status"), part("size"))
}

// envoyTail is what follows the flags, before which Istio adds three fields:
//
//	received sent duration upstream-time "forwarded-for" "agent" "id" "authority"
var envoyTail = regexp.MustCompile(`^(?:\S+ \S+ "[^"]*" )?\d+ (\d+) \S+ \S+ "([^"]*)" ".*?" "[^"]*" "([^"]*)"`)

func parseEnvoy(record Record, status, tail string) (Record, error) {
	parts := envoyTail.FindStringSubmatch(tail)
	if parts == nil {
		return record, errors.New("no size after the status, and not in Envoy's default format")
	}
	record.Format, record.Host = "Envoy", present(parts[3])
	record.Client, _, _ = strings.Cut(parts[2], ",")
	return record, record.setOutcome(status, parts[1])
}
