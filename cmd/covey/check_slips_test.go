package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"strings"
	"testing"
	"time"
)

const slipSite = "sites:\n  - hosts: a.test\n    origins: 127.0.0.1:3000\n"

func TestCheckWarnsOfSlips(t *testing.T) {
	dir := t.TempDir()
	public, private, _ := ed25519.GenerateKey(rand.Reader)
	template := &x509.Certificate{DNSNames: []string{"b.test"}, NotAfter: time.Date(2020, 1, 2, 0, 0, 0, 0, time.UTC)}
	cert, _ := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, _ := x509.MarshalPKCS8PrivateKey(private)
	saveFile(t, dir, "old.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	const acme = "acme: true\nacme_directory: https://127.0.0.1:14000/dir\ntls_listen: 127.0.0.1:8443\ndata_dir: d\n"
	const rules = slipSite + "    rules:\n    - "
	for _, c := range [][2]string{
		{rules + "path: /img/*\n    - ttl: 7d", ":5: this rule has no action"},
		{rules + "ttl: 7d", ":5: this rule has no path"},
		{rules + "{path: /a, ttl: 0}", "write bypass: true"},
		{rules + "{path: '/(a|b)/.*', bypass: true}", `["/a/*", "/b/*"]`},
		{rules + "{path: /a /b/*, bypass: true}", `["/a", "/b/*"]`},
		{rules + "{path: /caf%C3%A9, bypass: true}", `"/café"`},
		{rules + "bypass_cookies: a b", `["a", "b"]`},
		{rules + "bypass_cookies: yes", `["*"]`},
		{rules + "bypass_cookies: ^wp_.*", `["wp_*"]`},
		{rules + "{path: /a/*, ttl: 1h}\n    - {path: /a/*.php, bypass: true}", `:6: this rule is never reached for "/a/*.php": the rule on line 5`},
		{rules + "{path: /*, ttl: 1h}\nrules: {path: /me, bypass: true}", ":6: this rule is never reached"},
		{slipSite + "admin_token: $TOKEN", ":4: admin_token: this looks like a placeholder"},
		{slipSite + "data_dir: ~/x", ":4: data_dir: ~"},
		{slipSite + "    routes: {path: /admin/.*, allow: 10.0.0.0/8}", `:4: path: "/admin/.*" looks like a regular expression`},
		{slipSite + "routes: {path: /a/* /b, rate_limit: 5/m}", `["/a/*", "/b"]`},
		{slipSite + "routes: {path: /a/*, origins: 82}", "http://127.0.0.1:82"},
		{slipSite + "request_headers: {Authorization: Bearer $TOKEN}", ":4: request_headers: the value of Authorization looks like a placeholder"},
		{slipSite + "routes: {path: /a, request_headers: {X-Key: '${KEY}'}}", "the value of X-Key"},
		{rules + "{path: /*, remove_headers: [x-amz-*]}", `:5: remove_headers: "X-Amz-*" is taken as it is written`},
		{rules + "{path: /*, key_cookies: [lang_*]}", `key_cookies: "lang_*" is taken`},
		{rules + "{path: /a, dependent_urls: [/list/*]}", `dependent_urls: "/list/*" is taken`},
		{rules + "{path: /*, bypass_cookies_except: a}", "and it has none"},
		{slipSite + "request_headers: {X-Debug-*: ''}", `request_headers: "X-Debug-*" is taken`},
		{slipSite + "admin_hosts: '*.a.test'", `admin_hosts: "*.a.test" is taken`},
		{slipSite + "    origin_ca: old.pem", ":4: origin_ca: no origin"},
		{slipSite + "origin_ca: old.pem", ":4: origin_ca: no origin is"},
		{slipSite + "disk: 100GiB", ":4: disk: this is the size of the cache in data_dir"},
		{slipSite + "disks: {path: /mnt/a, size: 1GiB}", ":4: disks: without data_dir"},
		{slipSite + "disks: {path: ~/a, size: 1GiB}\ndata_dir: data", ":4: disks: ~ is taken"},
		{slipSite + "steer_alt_svc: true\nhttp3: false", "http3 is off"},
		{acme + "origin: 127.0.0.1:3000", "no name to certify"},
		{acme + "sites: {hosts: '*.a.test', origins: 127.0.0.1:3000}", `:5: hosts: ACME cannot certify "*.a.test"`},
		{acme + "sites: {hosts: [a.test, a.internal], origins: 127.0.0.1:3000}", `ACME cannot certify "a.internal"`},
		{"origin: 81", "http://127.0.0.1:81"},
		{slipSite + "    tls_cert: old.pem\n    tls_key: old.pem", ":4: tls_cert: the certificate expired on 2020-01-02"},
		{slipSite + "tls_cert: old.pem\ntls_key: old.pem", `:4: tls_cert: the certificate is for ["b.test"], and not for ["a.test"]`},
	} {
		file := saveFile(t, dir, "covey.yaml", c[0])
		runHere(t, "check", file).expect(t, 0, "is valid", c[1])
		runHere(t, "check", "--strict", file).expect(t, exitFailure, c[1])
	}
	meant := rules + "{path: /a/b/*, bypass: false}\n    - {path: [/a/*, /my files/*, /logo.*], ttl: 1h}\n    - bypass_cookies: [session*]" +
		"\nroutes: {path: [/.*, /a%20b], deny: all}\nrequest_headers: {Link: </a>}"
	runHere(t, "check", "--strict", saveFile(t, dir, "covey.yaml", meant)).expect(t, 0, "is valid")
}

func TestCheckRefusesWhatAServerWould(t *testing.T) {
	for text, want := range map[string]string{
		slipSite + "data_dir: d\ndisk: 200":              ":5: disk: ",
		"dns_listen: 127.0.0.1:5353":                     ":1: dns_listen: ",
		slipSite + "acme: true":                          ":4: acme: needs tls_listen",
		slipSite + "proxy_protocol: true":                ":4: proxy_protocol: ",
		slipSite + "tls_listen: ':8080'":                 "is taken by listen",
		slipSite + "access_log: absent/log":              ":4: access_log: ",
		slipSite + "pages: absent":                       ":4: pages: ",
		"join: [" + strings.Repeat("a,", 1<<20) + "end]": "limit of 1,000,000 items",
	} {
		runHere(t, "check", saveFile(t, t.TempDir(), "covey.yaml", text)).expect(t, exitFailure, want)
	}
}

func TestCheckRefusesFilesThatAServerCannotUse(t *testing.T) {
	dir := t.TempDir()
	saveFile(t, dir, "junk", "junk")
	for text, want := range map[string]string{
		"pages: junk":      "junk:1: want one JSON object a line",
		"data_dir: junk/d": ":4: data_dir: ",
		"access_log: .":    "is a folder",
	} {
		runHere(t, "check", saveFile(t, dir, "covey.yaml", slipSite+text)).expect(t, exitFailure, want)
	}
}

func TestCheckAcceptsWhatAServerWould(t *testing.T) {
	dir := t.TempDir()
	saveFile(t, dir, "key", strings.Repeat("0123abcd", 4))
	for _, text := range []string{
		"admin_token_file: key",
		"secret_file: key\naccept_secret_file: key",
		"rules: {path: /t, table: postgrest, table_collation: C}",
		"balance: HASH",
	} {
		runHere(t, "check", "--strict", saveFile(t, dir, "covey.yaml", slipSite+text)).expect(t, 0, "is valid")
	}
}
