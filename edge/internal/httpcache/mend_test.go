package httpcache

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http/httpguts"
)

func FuzzMendedHead(f *testing.F) {
	f.Add([]byte("Etag:1\nx-frame-options :DENY \nA b:c\n"))
	f.Add([]byte("set-cookie\t:a=1\n"))
	f.Fuzz(func(t *testing.T, stored []byte) {
		mended, usable := Head(stored).Mended()
		if !usable {
			return
		}
		for name, value := range mended.Lines() {
			if !httpguts.ValidHeaderFieldName(name) || unsoundValue(value) {
				t.Errorf("%q still has %q: %q", stored, name, value)
			}
		}
		for name, value := range Head(stored).Lines() {
			if hidden := strings.Trim(name, " \t"); hidden != name && hidden == "Set-Cookie" && !unsoundValue(value) {
				t.Errorf("%q would be shared", stored)
			}
		}
	})
}

func FuzzConditions(f *testing.F) {
	f.Add(`W/"a", "b,c", *`, `"b,c"`, "Sun, 06 Nov 1994 08:49:37 GMT")
	f.Fuzz(func(t *testing.T, asked, tag, date string) {
		request := Header{"If-None-Match": {asked}, "If-Range": {asked}, "If-Modified-Since": {date}}
		response := Header{"Etag": {tag}, "Last-Modified": {date}}
		if opaque := strings.TrimPrefix(strings.Trim(tag, " \t\r\n"), "W/"); NotModified(request, http.StatusOK, response) &&
			!strings.Contains(asked, "*") && !strings.Contains(asked, strings.Trim(opaque, `"`)) {
			t.Errorf("%q matches the tag %q", asked, tag)
		}
		if RangeApplies(request, http.StatusOK, response) && strings.HasPrefix(asked, `W/"`) {
			t.Errorf("the weak tag %q allows a range", asked)
		}
	})
}

func FuzzPageForACookieStaysUnshared(f *testing.F) {
	f.Add("/a.css?b.png", "; charset=utf-8", "bytes")
	f.Fuzz(func(t *testing.T, target, parameters, ranges string) {
		h := http.Header{"Content-Type": {"text/html" + parameters}, "Accept-Ranges": {ranges}, "Last-Modified": {at(-time.Hour)}}
		x := Exchange{Request: fields("Cookie: a=1"), Target: target, Status: http.StatusOK, Header: h, Sent: noon, Received: noon}
		if Judge(x, Policy{TTL: time.Hour}).Refusal == "" {
			t.Errorf("%q with %q would be shared", target, h)
		}
	})
}
