package request

import (
	"regexp"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

func FuzzIDs(f *testing.F) {
	const valid = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	for _, seed := range []string{
		valid, valid + "-more", "01" + valid[2:] + "-more", "ff" + valid[2:], strings.ToUpper(valid), valid[:54],
		"00-" + strings.Repeat("0", 32) + valid[35:], "Root=1-67891233-abcdef", "a b", "é", "\x1b[2J", strings.Repeat("a", 129),
	} {
		f.Add(seed)
	}
	traceparent := regexp.MustCompile(`(?s)^([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-[0-9a-f]{2}(-.*)?$`)
	sane := regexp.MustCompile(`^[\w.:=+/@-]{0,128}$`)
	f.Fuzz(func(t *testing.T, text string) {
		q := Request{Fields: httpcache.Header{"Traceparent": {text}, IDField: {text}}}
		text = httpcache.Value(q.Fields, IDField)
		var trace string
		if m := traceparent.FindStringSubmatch(text); m != nil && m[1] != "ff" && (m[1] != "00" || m[4] == "") &&
			m[2] != strings.Repeat("0", 32) && m[3] != strings.Repeat("0", 16) {
			trace = m[2]
		}
		if got := q.TraceID(); got != trace {
			t.Errorf("the trace ID of %q is %q, want %q", text, got, trace)
		}
		if id := q.IDForOrigin(); id == "" || !sane.MatchString(id) || (id == text) != (text != "" && sane.MatchString(text)) {
			t.Errorf("the origin's ID for %q is %q", text, id)
		}
	})
}
