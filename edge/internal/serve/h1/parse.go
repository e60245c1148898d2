package h1

import (
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// framing is where a request ends, and who may answer it.
type framing struct {
	bodyLength int64
	// plain is set if net/http would do nothing for the request but call the handler.
	plain bool
}

// parse reads a request's head, up to and including its empty line, into r. It
// takes only the strict form of HTTP/1.1, in which no two parsers can disagree
// about where the request ends. It refuses nothing: what it reports false for
// is net/http's to judge.
func parse(head string, r *fastpath.Request) (f framing, ok bool) {
	line, rest, _ := strings.Cut(head, "\r\n")
	if line, ok = strings.CutSuffix(line, " HTTP/1.1"); !ok {
		return f, false
	}
	r.Method, r.Path, _ = strings.Cut(line, " ")
	if !httpguts.ValidHeaderFieldName(r.Method) || !validTarget(r.Path) {
		return f, false
	}
	f.plain = r.Method == http.MethodGet || r.Method == http.MethodHead
	hosts, lengths := 0, 0
	for rest != "\r\n" {
		if line, rest, ok = strings.Cut(rest, "\r\n"); !ok {
			return f, false
		}
		name, value, hasColon := strings.Cut(line, ":")
		if !hasColon || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return f, false
		}
		field := fastpath.Field{Name: name, Value: strings.Trim(value, " \t")}
		switch {
		case field.Is("Host"):
			r.Authority = field.Value
			hosts++
			continue
		case field.Is("Content-Length"):
			length, err := strconv.ParseUint(field.Value, 10, 62)
			if err != nil {
				return f, false
			}
			f.bodyLength, f.plain = int64(length), false
			lengths++
		case field.Is("Transfer-Encoding"):
			return f, false
		case field.Is("Connection"):
			f.plain = f.plain && strings.EqualFold(field.Value, "keep-alive")
		case field.Is("Expect"), field.Is("Pragma"), field.Is("Upgrade"):
			f.plain = false
		}
		r.Fields = append(r.Fields, field)
	}
	return f, hosts == 1 && lengths <= 1 && httpguts.ValidHostHeader(r.Authority)
}

func validTarget(target string) bool {
	for i := range len(target) {
		if target[i] <= ' ' || target[i] == 0x7f {
			return false
		}
	}
	return strings.HasPrefix(target, "/")
}
