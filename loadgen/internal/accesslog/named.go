package accesslog

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// usualNames has, for each field, what JSON and W3C logs call it, the best
// first, in the spelling of plainName.
var usualNames = map[string][]string{
	"time":   strings.Fields("startutc edgestarttimestamp starttime timestart msec timeiso8601 timelocal time timestamp ts datetime timestampms"),
	"client": strings.Fields("client clientip requestclientip requestremoteip clienthost remoteaddr remoteip ip cip clientaddr requestremoteaddr xforwardedfor"),
	"method": strings.Fields("method requestmethod clientrequestmethod csmethod httpmethod reqmethod verb"),
	"host":   strings.Fields("xhostheader httphost requesthost clientrequesthost cshost reqhost vhost authority host servername"),
	"url":    strings.Fields("requesturi clientrequesturi requesturl requrl requri url requestpath csuri csuristem clientrequestpath uri path"),
	"query":  strings.Fields("csuriquery querystring args query requestquery"),
	"status": strings.Fields("status downstreamstatus edgeresponsestatus responsestatus scstatus statuscode responsecode respstatus httpstatus"),
	"size": strings.Fields("bodybytessent downstreamcontentsize edgeresponsebodybytes responsebodysize respbodysize bodybytes " +
		"edgeresponsebytes bytessent scbytes responsesize responsebytes respbytes bytes size"),
	"referer": strings.Fields("referer referrer httpreferer httpreferrer requestreferer requestheadersreferer clientrequestreferer csreferer csreferrer"),
	"range":   strings.Fields("senthttpcontentrange respheaderscontentrange contentrange httprange requestheadersrange requestrange csrange range"),
	"type":    strings.Fields("senthttpcontenttype respheaderscontenttype downstreamcontenttype edgeresponsecontenttype responsecontenttype sccontenttype contenttype"),
}

// makers tells the JSON formats apart by a name that only each has.
var makers = [][2]string{
	{"outcome", "Covey"}, {"requestheaders", "Caddy"}, {"downstreamstatus", "Traefik"},
	{"edgeresponsestatus", "Cloudflare"}, {"responsebodysize", "Fastly"}, {"bodybytessent", "nginx"},
}

// plainName makes request.uri, request_uri and RequestURI the same.
func plainName(name string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("._-@$() ", r) {
			return -1
		}
		return r
	}, strings.ToLower(name))
}

// IsField reports whether JSON with such a key is likely to be a log.
func IsField(key string) bool {
	key = plainName(key)
	return key == "log" || key == "request" || slices.Contains(usualNames["time"], key) ||
		slices.Contains(usualNames["method"], key) || slices.Contains(usualNames["status"], key)
}

// CheckFields reports whether fields can be a Parser's.
func CheckFields(fields map[string]string) error {
	for field := range fields {
		if usualNames[field] == nil {
			return fmt.Errorf("%q is no field of a log; choose from %s", field, strings.Join(slices.Sorted(maps.Keys(usualNames)), ", "))
		}
	}
	return nil
}

// values are a line's fields, by their plain names.
type values map[string]string

// present returns "" for the dash that stands for no value.
func present(value string) string {
	if value == "-" {
		return ""
	}
	return value
}

func (v values) addJSON(prefix string, text []byte, depth int) error {
	const maxDepth = 3 // as in Caddy's request.headers.Referer
	var object map[string]json.RawMessage
	if err := json.Unmarshal(text, &object); err != nil {
		return errors.New("not a whole JSON object")
	}
	for key, raw := range object {
		name, value := prefix+plainName(key), ""
		// The text was valid as a whole, so its parts decode.
		switch raw[0] {
		case '{':
			if depth < maxDepth {
				_ = v.addJSON(name, raw, depth+1)
			}
		case '[':
			var first [1]string
			_ = json.Unmarshal(raw, &first)
			value = first[0]
		case '"', 'n':
			_ = json.Unmarshal(raw, &value)
		default:
			value = strings.TrimSuffix(string(raw), ".0") // as data frames write a whole number
		}
		// Two spellings of one name must give the same result in any order.
		v[name] = max(v[name], strings.TrimSpace(value))
	}
	return nil
}

func (p *Parser) parseJSON(line string) (Record, error) {
	v := values{}
	if err := v.addJSON("", []byte(line), 1); err != nil {
		return Record{}, err
	}
	record, err := p.record(v)
	if inner := strings.TrimSpace(cmp.Or(v["log"], v["message"])); err != nil && inner != "" && record.Target == "" {
		record, err = p.Parse(inner)
		record.Format = "wrapped " + strings.TrimPrefix(record.Format, "wrapped ")
		return record, err
	}
	record.Format, record.LogsReferer = "JSON", true
	for _, maker := range makers {
		if _, has := v[maker[0]]; has {
			record.Format = maker[1] + " JSON"
			break
		}
	}
	record.Role = cmp.Or(v["dest"], v["requestheaderssecfetchdest"])
	// Covey's time for any other outcome tells nothing of the origin.
	if outcome := v["outcome"]; outcome == "miss" || outcome == "pass" || outcome == "bypass" {
		if ms, err := strconv.ParseFloat(v["ms"], 64); err == nil && ms > 0 && !math.IsInf(ms, 0) {
			record.OriginMS = ms
		}
	}
	return record, err
}

// directive takes the columns from #Fields, which may change within a file.
func (p *Parser) directive(line string) error {
	if names, is := strings.CutPrefix(line, "#Fields:"); is {
		p.columns = strings.Fields(names)
		for i, name := range p.columns {
			p.columns[i] = plainName(name)
		}
	}
	return ErrDirective
}

func (p *Parser) parseW3C(line string) (Record, error) {
	cells := strings.Split(line, "\t")
	if len(cells) != len(p.columns) {
		cells = strings.Fields(line)
	}
	if len(cells) != len(p.columns) {
		return Record{}, fmt.Errorf("%d fields, where #Fields names %d", len(cells), len(p.columns))
	}
	v := make(values, len(cells))
	for i, cell := range cells {
		v[p.columns[i]] = strings.Trim(cell, `" `)
	}
	record, err := p.record(v)
	record.Format, record.LogsReferer = "W3C", true
	return record, err
}

// get returns a field's value, and the name that it was found under.
func (p *Parser) get(v values, field string) (value, name string) {
	names := usualNames[field]
	if given := p.Fields[field]; given != "" {
		names = []string{plainName(given)}
	}
	for _, name := range names {
		if value := present(v[name]); value != "" {
			return value, name
		}
	}
	return "", ""
}

func (p *Parser) record(v values) (record Record, err error) {
	get := func(field string) string { value, _ := p.get(v, field); return value }
	record = Record{Host: get("host"), Referer: get("referer"), MediaType: get("type"), Range: get("range")}
	record.Scheme = cmp.Or(v["scheme"], v["requestscheme"], v["clientrequestscheme"], v["csprotocol"])
	if from := present(v["scrangestart"]); from != "" && record.Range == "" { // CloudFront
		record.Range = "bytes=" + from + "-" + present(v["scrangeend"])
	}
	record.Client, _, _ = strings.Cut(get("client"), ",")
	record.setRequest(cmp.Or(v["request"], v["requestline"]))
	// A request line has the query, which nginx's $uri has lost.
	if target, name := p.get(v, "url"); p.Fields["url"] != "" || record.Target == "" || name == "requesturi" {
		record.Target = target
	}
	if strings.Contains(record.Target, " HTTP/") {
		record.setRequest(record.Target)
	}
	record.Method = cmp.Or(get("method"), record.Method)
	if query := strings.TrimPrefix(get("query"), "?"); query != "" && record.Target != "" && !strings.Contains(record.Target, "?") {
		record.Target += "?" + query
	}
	when, status, size := get("time"), get("status"), get("size")
	if status != "" && status != "200" {
		size = cmp.Or(size, "-") // Such a response may have no body.
	}
	for _, needed := range [][2]string{{"url", record.Target}, {"status", status}, {"size", size}, {"time", when}} {
		if needed[1] == "" {
			return record, fmt.Errorf("no %s; log it, or name its field with --log-field %[1]s=NAME", needed[0])
		}
	}
	if date := v["date"]; date != "" && strings.IndexByte(when, ':') == len("15") {
		when = date + " " + when
	}
	if record.Time, err = parseStamp(when); err != nil {
		return record, err
	}
	return record, record.setOutcome(status, size)
}

// parseStamp also reads seconds since 1970, or thousandths of them down to nanoseconds.
func parseStamp(text string) (time.Time, error) {
	count, err := strconv.ParseFloat(text, 64)
	if err != nil || !(count >= 0 && count < math.MaxInt64) {
		return parseTime(strings.Trim(text, "[]"))
	}
	for count > math.MaxUint32 {
		count /= 1000
	}
	return time.UnixMicro(int64(math.Round(count * 1e6))), nil
}
