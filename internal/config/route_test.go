package config

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestRoutesAreRead(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, dir, "url.key", strings.Repeat("k", 16)+"\r\n")
	writeFile(t, dir, "origin.secret", "hunter2\n")
	src := &Source{Role: Role{Edge: true}, File: writeFile(t, dir, "covey.yaml", `
set_headers: {x-top: "1", X-Both: top}
request_headers: {x-token: hunter3}
routes: {deny: 192.0.2.1}
sites:
  - hosts: a
    origins: b
    origin_host: b.internal
    set_headers: {X-Both: site}
    request_headers: {X-Secret: {file: origin.secret}}
    rules: {path: /bare, remove_headers: x-top}
    routes:
      - {path: /api/*, origins: h2c://c:1, request_headers: {X-Token: ""}}
      - {path: /v/*, signed_with: [url.key], rate_limit: 20/10m, deny: all}
  - {hosts: www.a, redirect: a}
`)}
	cfg, err := src.Load()
	if err != nil {
		t.Fatal(err)
	}
	site := cfg.Matcher().Site("a")
	api, videos := site.Through(&site.Routes[0]), site.Routes[1]
	headers, err := api.RequestHeaders.Read()
	if err != nil || headers["X-Secret"] != "hunter2" || headers["X-Token"] != "" || api.OriginHost != "" || site.RequestHeaders["X-Token"].Text != "hunter3" {
		t.Errorf("the route's origins are asked with %v and Host %q: %v", api.RequestHeaders, api.OriginHost, err)
	}
	if len(site.Routes) != 3 || videos.RateLimit != (Rate{20, 10 * time.Minute}) || !videos.Deny.IsAll() || videos.SignedWith[0] != filepath.Join(dir, "url.key") {
		t.Errorf("routes: %+v", site.Routes)
	}
	for path, want := range map[string]string{"/": "map[X-Both:site X-Top:1]", "/x/../bare": "map[X-Both:site X-Top:1]", "/bare": "map[X-Both:site]"} {
		if got := fmt.Sprint(site.Rule(path).SetHeaders); got != want {
			t.Errorf("%s gets the headers %s, want %s", path, got, want)
		}
	}
	encoded, _ := json.Marshal(cfg)
	if shown := fmt.Sprintf("%+v %#v %s", cfg, headers, encoded); strings.Contains(shown, "hunter") {
		t.Errorf("a secret shows in %s", shown)
	}
}

func TestRouteFaultsNameTheirCause(t *testing.T) {
	short := writeFile(t, t.TempDir(), "short.key", "hunter2")
	for text, want := range map[string]string{
		"routes: {path: /a}":                                     "does nothing",
		"routes: {path: /a, allow: [], rate_limit: 1/s}":         "allow: is empty",
		"routes: {path: /a, signed_with: , rewrite: /b}":         "signed_with: is empty",
		"routes: {allow: 10.0.0.0/8, deny: all}":                 "allow alone refuses",
		"routes: {deny: everyone}":                               "nor the word all",
		"routes: {rate_limit: 5}":                                "not a rate",
		"routes: {rate_limit: 0/s}":                              "not a rate",
		"routes: {path: /a//b, deny: all}":                       "would never match",
		"routes: {path: /a, redirect: /b/*}":                     "more * than",
		"routes: {path: /a/*, redirect: /a/b/*}":                 "never end",
		"routes: {path: /a*, redirect: 'https://b*'}":            "* in its host",
		"routes: {path: /a/*, redirect: //b/*}":                  "neither a path",
		"routes: {path: /a/*, redirect: /b/$1}":                  "has a variable",
		"routes: {path: /a, redirect: /b, origins: c}":           "asks no origin",
		"routes: {path: /a, redirect: /b, redirect_status: 200}": "must be 301",
		"routes: [{origins: b}, {path: /a, origins: c}]":         "no request goes this way",
		"routes: {path: /a, deny: all, ttl: 1h}":                 "belongs in one of the rules",
		"routes: {signed_with: " + short + "}":                   "fewer than 16 bytes",
		"rules: {path: /a, allow: 10.0.0.1}":                     "belongs in one of the routes",
		"rules: {request_headers: {A: hunter2}}":                 "request_headers go to the origin",
		"origin_headers: {A: hunter2}":                           "request_headers go to the origin",
		"request_headers: {A:hunter2}":                           "a space after the colon",
		"request_headers: {A: \"hunter2\\nB: c\"}":               "line break",
		"request_headers: {A: {hunter2: b}}":                     "or {file: PATH}",
		"request_headers: {A: {file: absent}}":                   "no such file",
		"request_headers: {X-Real-IP: $remote_addr}":             "no variables",
		"request_headers: {host: b}":                             "origin_host",
		"error_page: absent.html":                                "no such file",
		"proxy_protocol: true":                                   "needs trusted_proxies",
		"sites: {hosts: b, redirect: 'https://b'}":               "redirect_https",
	} {
		_, err := load(t, "origin: a\n"+text, nil)
		if err == nil || !strings.Contains(err.Error(), "covey.yaml:2: ") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestOriginForms(t *testing.T) {
	for text, want := range map[string]string{
		"https://S3.example/my bucket/": "https://s3.example/my%20bucket",
		"h2c://a:9000":                  "h2c://a:9000",
		"unix:8080":                     "http://unix:8080",
		"unix:/run/A.sock":              "http://unix:/run/A.sock",
		"unix:///run/a.sock":            "http://unix:/run/a.sock",
		"h2c://unix:/run/a.sock:/app/":  "h2c://unix:/run/a.sock:/app",
		"unix:a.sock":                   "",
		"https://unix:/run/a.sock":      "",
		"http://a/b/../c":               "",
		"http://a/b/*":                  "",
		"ftp://a":                       "",
	} {
		origin, err := ParseOrigin(text)
		if again, _ := ParseOrigin(want); (err != nil) != (want == "") || err == nil && (origin.String() != want || again != origin) {
			t.Errorf("%s: got %s, %v; want %q", text, origin, err, want)
		}
	}
}
