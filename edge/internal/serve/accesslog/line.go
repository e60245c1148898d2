package accesslog

import (
	"strconv"
	"time"
	"unicode/utf8"
)

// Line is one request. Its strings are not kept after Write returns.
type Line struct {
	Began    time.Time
	Took     time.Duration
	Client   string
	Method   string
	Scheme   string
	Host     string
	Path     string // with the query
	Status   int    // 0 if no response was begun
	Bytes    int64
	Outcome  string
	Route    string
	Type     string // Content-Type
	Range    string // the request's, if the status is 206
	Referer  string
	Dest     string // Sec-Fetch-Dest
	Agent    string
	Protocol string

	// Holder is the edge, and Shield the region, that the request went on to.
	Holder, HolderOutcome string
	Shield, ShieldOutcome string
	Origin                string
	OriginTime            time.Duration
	Reason                string // why the origin was needed
	RequestID, TraceID    string
}

// maxField keeps one request's headers from filling the buffer.
const maxField = 8 << 10

// AppendTo writes JSON by hand, to stay off the heap on the hit path.
func (l *Line) AppendTo(b []byte) []byte {
	b = l.Began.UTC().AppendFormat(append(b, `{"time":"`...), time.RFC3339Nano)
	b = appendText(append(b, '"'), "client", l.Client)
	b = appendText(b, "method", l.Method)
	b = appendText(b, "scheme", l.Scheme)
	b = appendText(b, "host", l.Host)
	b = appendText(b, "path", l.Path)
	b = appendText(b, "protocol", l.Protocol)
	b = strconv.AppendInt(append(b, `,"status":`...), int64(l.Status), 10)
	b = strconv.AppendInt(append(b, `,"bytes":`...), l.Bytes, 10)
	b = appendMilliseconds(append(b, `,"ms":`...), l.Took)
	b = appendText(b, "outcome", l.Outcome)
	b = appendText(appendText(b, "holder", l.Holder), "holder_outcome", l.HolderOutcome)
	b = appendText(appendText(b, "shield", l.Shield), "shield_outcome", l.ShieldOutcome)
	if l.Origin != "" {
		b = appendMilliseconds(append(appendText(b, "origin", l.Origin), `,"origin_ms":`...), l.OriginTime)
	}
	b = appendText(b, "reason", l.Reason)
	b = appendText(b, "request_id", l.RequestID)
	b = appendText(b, "trace_id", l.TraceID)
	b = appendText(b, "route", l.Route)
	b = appendText(b, "content_type", l.Type)
	b = appendText(b, "range", l.Range)
	b = appendText(b, "dest", l.Dest)
	b = appendText(b, "referer", l.Referer)
	b = appendText(b, "user_agent", l.Agent)
	return append(b, "}\n"...)
}

func appendMilliseconds(b []byte, d time.Duration) []byte {
	return strconv.AppendFloat(b, float64(d.Microseconds())/1000, 'f', -1, 64)
}

// appendText leaves an empty field out. It escapes whatever a terminal would
// act on, and writes bytes that are not UTF-8 as a URL would.
func appendText(b []byte, key, text string) []byte {
	if text == "" {
		return b
	}
	const hex = "0123456789ABCDEF"
	text = text[:min(len(text), maxField)]
	b = append(append(append(b, `,"`...), key...), `":"`...)
	copied := 0
	for i := 0; i < len(text); {
		c := text[i]
		if c >= ' ' && c < 0x7f && c != '"' && c != '\\' {
			i++
			continue
		}
		b = append(b, text[copied:i]...)
		r, size := utf8.DecodeRuneInString(text[i:])
		switch {
		case r == utf8.RuneError && size == 1:
			b = append(b, '%', hex[c>>4], hex[c&15])
		case r == '"' || r == '\\':
			b = append(b, '\\', c)
		case r < 0xa0:
			b = append(b, '\\', 'u', '0', '0', hex[r>>4], hex[r&15])
		default:
			b = append(b, text[i:i+size]...)
		}
		i += size
		copied = i
	}
	return append(append(b, text[copied:]...), '"')
}
