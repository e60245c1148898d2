package scenario

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
)

// Response is what a client got. Its checks mark the test failed and return the response, so they chain.
type Response struct {
	Status          int
	Header, Trailer http.Header
	Body            string
	Interim         []Interim
	// Err is why there was no response, or why its body broke off.
	Err error

	t       testing.TB
	request string
}

// Interim is a 1xx response.
type Interim struct {
	Status int
	Header http.Header
}

func excerpt(body string) string {
	if len(body) > 80 {
		return fmt.Sprintf("%q... (%d bytes)", body[:60], len(body))
	}
	return fmt.Sprintf("%q", body)
}

// ExpectStatus checks that the response came without an error, and with this status.
func (r *Response) ExpectStatus(status int) *Response {
	r.t.Helper()
	if r.Err != nil || r.Status != status {
		r.t.Errorf("%s: status %d, error %v, body %s; want status %d", r.request, r.Status, r.Err, excerpt(r.Body), status)
	}
	return r
}

// Expect checks the status and the whole body.
func (r *Response) Expect(status int, body string) *Response {
	r.t.Helper()
	if r.Err != nil || r.Status != status || r.Body != body {
		r.t.Errorf("%s: got %d %s, error %v, Cache-Status %q; want %d %s",
			r.request, r.Status, excerpt(r.Body), r.Err, r.Header.Get("Cache-Status"), status, excerpt(body))
	}
	return r
}

// ExpectBroken checks that the client saw an error.
func (r *Response) ExpectBroken() *Response {
	r.t.Helper()
	if r.Err == nil {
		r.t.Errorf("%s: got %d %s, want an error", r.request, r.Status, excerpt(r.Body))
	}
	return r
}

// ExpectHeader checks a field's combined value. An empty one means that the field must be absent.
func (r *Response) ExpectHeader(name, want string) *Response {
	r.t.Helper()
	if got := strings.Join(r.Header.Values(name), ", "); got != want {
		r.t.Errorf("%s: %s is %q, want %q", r.request, name, got, want)
	}
	return r
}

// members returns the Cache-Status members of the edges passed, holder first, each as its ID and parameters.
func (r *Response) members() (members [][]string) {
	for member := range strings.SplitSeq(strings.Join(r.Header.Values("Cache-Status"), ", "), ", ") {
		if rest, ours := strings.CutPrefix(member, "covey/"); ours {
			members = append(members, strings.Split(rest, "; "))
		}
	}
	return members
}

// Edges returns the IDs of the edges that the response passed, the one that served or fetched it first.
func (r *Response) Edges() (ids []string) {
	for _, member := range r.members() {
		ids = append(ids, member[0])
	}
	return ids
}

// HasCache reports whether the serving edge's Cache-Status has a parameter, such as "hit" or "fwd=stale".
func (r *Response) HasCache(parameter string) bool {
	members := r.members()
	return len(members) > 0 && slices.Contains(members[0][1:], parameter)
}

// ExpectCache checks the serving edge's Cache-Status parameters. One that starts with ! must be absent.
func (r *Response) ExpectCache(parameters ...string) *Response {
	r.t.Helper()
	for _, parameter := range parameters {
		if name, negated := strings.CutPrefix(parameter, "!"); r.HasCache(name) == negated {
			r.t.Errorf("%s: Cache-Status is %q, want %s", r.request, r.Header.Get("Cache-Status"), parameter)
		}
	}
	return r
}
