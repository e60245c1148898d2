package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC)

// header reads "Name: value" lines separated by |.
func header(lines string) http.Header {
	h := make(http.Header)
	for line := range strings.SplitSeq(lines, "|") {
		if name, value, found := strings.Cut(line, ": "); found {
			h.Add(name, value)
		}
	}
	return h
}

func fields(lines string) Fields { return Header(header(lines)) }

func at(offset time.Duration) string { return FormatDate(noon.Add(offset)) }

func judge(request string, status int, response string, policy Policy) Terms {
	return Judge(Exchange{Request: fields(request), Status: status, Header: header(response), Sent: noon, Received: noon}, policy)
}

func TestWhatMayBeShared(t *testing.T) {
	const maxAge = "Cache-Control: max-age=60"
	old := "Last-Modified: " + at(-time.Hour)
	for _, c := range []struct {
		request  string
		status   int
		response string
		want     Refusal
	}{
		{"", 200, maxAge, ""},
		{"", 302, maxAge, ""},
		{"", 200, old, ""},
		{"", 200, `Cache-Control: no-cache|ETag: "1"`, ""},
		{"", 200, "", RefusedNoFreshness},
		{"", 302, old, RefusedNoFreshness},
		{"", 302, old + "|Cache-Control: public", ""},
		{"", 200, maxAge + "|Age: 60", RefusedNoFreshness},
		{"", 206, maxAge, RefusedStatus},
		{"", 429, maxAge, RefusedStatus},
		{"", 200, maxAge + ", NO-STORE", RefusedNoStore},
		{"", 200, maxAge + ", no-store, must-understand", ""},
		{"", 599, maxAge + ", must-understand", RefusedStatus},
		{"", 200, maxAge + `, x="open, private`, RefusedNoStore},
		{"", 200, maxAge + "|Cache-Control: private", RefusedPrivate},
		{"", 200, maxAge + `, private=""`, RefusedPrivate},
		{"", 200, maxAge + `, private, private="X"`, RefusedPrivate},
		{"", 200, maxAge + `, x="private"`, ""},
		{"", 200, maxAge + ", public|Set-Cookie: a=b", RefusedSetCookie},
		{"", 200, maxAge + `, private="set-cookie, X"|Set-Cookie: a=b`, ""},
		{"", 200, maxAge + "|Vary: A|Vary: , *", RefusedVary},
		{"", 200, maxAge + "|Content-Type: Text/Event-Stream; charset=utf-8", RefusedStream},
		{"Authorization: x", 200, maxAge, RefusedAuthorization},
		{"Authorization: x", 200, "Cache-Control: s-maxage=60", ""},
		{"Cookie: a=b", 200, maxAge, ""},
		{"Cookie: a=b", 200, old, RefusedCookie},
		{"Cookie: a=b", 200, "Cache-Control: no-cache|" + old, RefusedCookie},
		{"", 200, maxAge + "|CDN-Cache-Control: private", RefusedPrivate},
		{"", 200, "Cache-Control: no-store|CDN-Cache-Control: max-age=60", ""},
		{"", 200, `Cache-Control: no-store|CDN-Cache-Control: max-age="60"`, RefusedNoStore},
		{"", 200, "Cache-Control: no-store|CDN-Cache-Control: max-age=60, !", RefusedNoStore},
	} {
		if got := judge(c.request, c.status, c.response, Policy{}).Refusal; got != c.want {
			t.Errorf("request %q, response %d %q: refusal %q, want %q", c.request, c.status, c.response, got, c.want)
		}
	}
}

func TestLifetime(t *testing.T) {
	for response, want := range map[string]time.Duration{
		"Cache-Control: max-age=60":                            time.Minute,
		`Cache-Control: MAX-AGE="060"`:                         time.Minute,
		"Cache-Control: max-age=3600, s-maxage=60":             time.Minute,
		"Cache-Control: max-age=3600, max-age=60":              time.Minute,
		"Cache-Control: max-age=60|Expires: 0":                 time.Minute,
		"Cache-Control: max-age=99999999999999999999":          maxDelta * time.Second,
		"Cache-Control: max-age=-1|Expires: " + at(time.Hour):  0,
		"Cache-Control: max-age=60, no-cache":                  0,
		"Expires: " + at(time.Minute):                          time.Minute,
		"Expires: " + at(0) + "|Date: " + at(-time.Minute):     time.Minute,
		"Expires: never|Last-Modified: " + at(-time.Hour):      0,
		"Last-Modified: " + at(-10*time.Minute):                time.Minute,
		"Last-Modified: " + at(-1000*time.Hour):                maxHeuristic,
		"Last-Modified: " + at(time.Hour):                      0,
		"CDN-Cache-Control: public|Expires: " + at(time.Hour):  0,
		"CDN-Cache-Control: max-age=60|Cache-Control: private": time.Minute,
	} {
		if got := judge("", 200, response, Policy{}).Lifetime; got != want {
			t.Errorf("%q is fresh for %v, want %v", response, got, want)
		}
	}
}

func TestPolicySetsLifetimesButSharesNothingPrivate(t *testing.T) {
	forced, fallback := Policy{TTL: time.Hour, StaleIfError: time.Minute}, Policy{DefaultTTL: time.Hour}
	if got := judge("", 200, "Cache-Control: max-age=1", forced); got.Lifetime != time.Hour || got.StaleIfError != time.Minute {
		t.Errorf("a forced lifetime gave %+v", got)
	}
	if got := judge("", 200, "Cache-Control: max-age=1", fallback).Lifetime; got != time.Second {
		t.Errorf("a default replaced the origin's lifetime with %v", got)
	}
	if got := judge("", 200, "", fallback).Lifetime; got != time.Hour {
		t.Errorf("a default gave %v", got)
	}
	for _, terms := range []Terms{
		judge("", 200, "Cache-Control: private", forced), judge("", 200, "Set-Cookie: a=b", forced),
		judge("Authorization: x", 200, "", forced), judge("", 500, "", forced),
	} {
		if terms.Refusal == "" {
			t.Errorf("a forced lifetime made %+v shareable", terms)
		}
	}
}

func TestInitialAge(t *testing.T) {
	const delay = 2 * time.Second
	for response, want := range map[string]time.Duration{
		"":                          delay,
		"Age: 10":                   10*time.Second + delay,
		"Age: 10, 99|Age: 99":       10*time.Second + delay,
		"Age: 1.5":                  delay,
		"Date: " + at(-time.Minute): time.Minute,
		"Date: " + at(time.Minute):  delay,
	} {
		x := Exchange{Request: fields(""), Status: 200, Header: header(response), Sent: noon.Add(-delay), Received: noon}
		if got := Judge(x, Policy{}).Age; got != want {
			t.Errorf("%q is %v old, want %v", response, got, want)
		}
	}
}

func TestUseOfAStoredResponse(t *testing.T) {
	const s = time.Second
	young, stale := State{Age: 10 * s, TTL: 50 * s}, State{Age: 70 * s, TTL: -10 * s}
	lenient, strict := stale, stale
	lenient.StaleWhileRevalidate, lenient.StaleIfError, strict.NeverStale = 20*s, 20*s, true
	for _, c := range []struct {
		state   State
		demands string
		use     Use
		covers  bool
	}{
		{young, "", Serve, true},
		{young, "no-cache", Validate, false},
		{young, "max-age=5", Validate, true},
		{young, "max-age=15", Serve, true},
		{young, "min-fresh=55", Validate, true},
		{stale, "", Validate, false},
		{stale, "max-stale", Serve, false},
		{stale, "max-stale=5", Validate, false},
		{stale, "stale-if-error=15", Validate, true},
		{lenient, "", ServeAndValidate, true},
		{lenient, "max-age=100", Validate, true},
		{strict, "max-stale, stale-if-error=15", Validate, false},
	} {
		d := ParseDemands(c.demands)
		if use, covers := c.state.Use(d), c.state.CoversError(d, 0); use != c.use || covers != c.covers {
			t.Errorf("%+v for %q: use %d and covers errors %t, want %d and %t", c.state, c.demands, use, covers, c.use, c.covers)
		}
	}
	neverFresh := State{Age: 10 * s, TTL: -10 * s}
	if !stale.CoversError(Demands{}, time.Minute) || strict.CoversError(Demands{}, time.Minute) || neverFresh.CoversError(Demands{}, time.Minute) {
		t.Error("only a response that was once fresh, and forbids nothing, covers for an unreachable origin")
	}
}

func FuzzJudge(f *testing.F) {
	f.Add(`max-age=60, private="a, b"`, "max-age=1, no-store=?0", "10", "Sun, 06 Nov 1994 08:49:37 GMT", "A, b")
	f.Fuzz(func(t *testing.T, cacheControl, targeted, age, expires, vary string) {
		h := http.Header{"Cache-Control": {cacheControl}, "Cdn-Cache-Control": {targeted}, "Age": {age}, "Expires": {expires}, "Vary": {vary}}
		x := Exchange{Request: fields(""), Status: 200, Header: h, Sent: noon, Received: noon}
		if terms := Judge(x, Policy{}); terms.Age < 0 || terms.Lifetime < 0 || terms.StaleIfError < 0 || terms.StaleWhileRevalidate < 0 {
			t.Errorf("a negative time in %+v", terms)
		}
		h.Set("Set-Cookie", "a=b")
		if terms := Judge(x, Policy{TTL: time.Hour}); terms.Refusal == "" && !slices.Contains(terms.Withheld, "Set-Cookie") {
			t.Error("a cookie would be shared")
		}
		delete(h, "Cdn-Cache-Control")
		h.Set("Cache-Control", "private, "+cacheControl)
		if Judge(x, Policy{}).Refusal == "" {
			t.Error("a private response would be shared")
		}
		if (State{TTL: -time.Second, NeverStale: true}).Use(ParseDemands(cacheControl)) != Validate {
			t.Error("a request got a response that must never be stale")
		}
	})
}
