package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
)

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// load reads an edge's settings from a file's text, variables and flags.
func load(t *testing.T, text string, environ []string, args ...string) (*Config, error) {
	t.Helper()
	src := &Source{Role: Role{Edge: true, Cluster: true}, Environ: environ, Choices: map[string][]string{"eviction": {"lru", "gtsfd"}}}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	src.AddFlags(flags)
	if err := flags.Parse(append(args, "--config", writeFile(t, t.TempDir(), "covey.yaml", text))); err != nil {
		t.Fatal(err)
	}
	return src.Load()
}

func mustLoad(t *testing.T, text string, environ []string, args ...string) *Config {
	t.Helper()
	cfg, err := load(t, text, environ, args...)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

const twoSites = `# café
memory: 1.5 GB
origin_timeout: 2 minutes
sites:
  - &shop
    hosts: [Shop.Example.com, "*.bücher.example"]
    origins: [http://10.0.0.1:3000, https://backup.internal/]
    compress: off
    rules:
      - path: /static/*
        ttl: 7d
        set_headers: {x-served-by: covey}
  - <<: *shop
    hosts: blog.example.com
    origin_timeout: 5
`

func TestSitesInheritAndOverrideOptions(t *testing.T) {
	cfg := mustLoad(t, twoSites, nil, "--connect-timeout=1s")
	m := cfg.Matcher()
	shop, blog := m.Site("a.xn--bcher-kva.example"), m.Site("blog.example.com")
	if cfg.Memory != 1_500_000_000 || m.Site("shop.example.com") != shop || m.Site("other.example.com") != nil {
		t.Fatalf("memory %v, sites %+v", cfg.Memory, cfg.Sites)
	}
	if shop.OriginTimeout != 2*time.Minute || blog.OriginTimeout != 5*time.Second || blog.ConnectTimeout != time.Second || blog.Compress || !blog.EarlyHints {
		t.Errorf("options: %+v and %+v", shop.SiteOptions, blog.SiteOptions)
	}
	rule := blog.Rule("/static/app.js")
	if rule.TTL != 7*day || rule.SetHeaders["X-Served-By"] != "covey" || rule.UpdateProbability != 0.5 {
		t.Errorf("rule: %+v", rule)
	}
	if got := shop.Origins[1].String(); got != "https://backup.internal" {
		t.Errorf("origin %s", got)
	}
}

func TestFlagsBeatVariablesBeatTheFile(t *testing.T) {
	cfg := mustLoad(t, "origin: a\nid: file\nmemory: 1g\ndisk: 1g\njoin: [x]\n",
		[]string{"COVEY_ID=env", "COVEY_MEMORY=2g", "COVEY_DISK=", "COVEY_PORT=tcp://10.0.0.1:80"},
		"--id=flag", "--join=a,b", "--join=c", "--plans", "--http3=false")
	if cfg.ID != "flag" || cfg.Memory != 2*GiB || cfg.Disk != GiB || !slices.Equal(cfg.Join, []string{"a", "b", "c"}) || !cfg.Plans || cfg.HTTP3 {
		t.Errorf("got %+v", cfg)
	}
}

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	want := mustLoad(t, twoSites, nil)
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(twoSites, "\n", "\r\n"))
		return text
	}
	for name, text := range map[string]string{
		"BOM":             "\ufeff" + twoSites,
		"CR":              strings.ReplaceAll(twoSites, "\n", "\r"),
		"UTF-16LE":        utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":        utf16(unicode.BigEndian, unicode.UseBOM),
		"unmarked UTF-16": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"Latin-1 comment": strings.Replace(twoSites, "é", "\xe9", 1),
		"no-break spaces": strings.ReplaceAll(twoSites, " ", "\u00a0"),
		"document marks":  "---\n" + twoSites + "---\n",
	} {
		if got, err := load(t, text, nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v, %+v", name, err, got)
		}
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	const site = "sites:\n  - hosts: a\n    origins: b\n"
	for text, want := range map[string]string{
		"origin: a\nmemroy: 1g":                      `:2: unknown key "memroy"; did you mean memory?`,
		"tls-listen: :443":                           `:1: unknown key "tls-listen"; did you mean tls_listen?`,
		"ttl: 1h":                                    `:1: unknown key "ttl"; it belongs in one of the rules`,
		"sites:\n  - origin: a":                      `:2: unknown key "origin"; did you mean origins?`,
		"\n\nmemory: lots":                           `:3: memory: "lots" is not a size`,
		"origin: a\nmemory: 512":                     `:2: memory: 512 is less than the minimum`,
		"memory: [1g]":                               `:1: memory: expected a plain value`,
		"eviction: lur":                              `:1: eviction: "lur" is not one of lru, gtsfd; did you mean lru?`,
		"listen: 8080":                               `:1: listen: "8080" is not an address`,
		"id: a\nid: b":                               `:2: "id" is already set on line 1`,
		"id: a\n---\nid: b":                          `:2: a second YAML document`,
		"origin: http://a/app?x":                     `:1: origin: http://a/app cannot have a query`,
		"origin: a\ntls_cert: c.pem":                 `:2: tls_cert: needs tls_key`,
		"origin: a\nsecret_file: absent":             `:2: secret_file: `,
		"data_dir: caf\xe9":                          `:1: data_dir: the value is not UTF-8`,
		"sites:\n\t- hosts: a":                       `:2: YAML is indented with spaces`,
		"sites:\n  - hosts: [*.a.com]":               `:2: a value that starts with * needs quotes`,
		"sites:\n  - hosts: a":                       `:2: origins: a site needs at least one`,
		"&a {<<: *a}":                                `:1: << is nested`,
		" \n":                                        `: the file is empty`,
		"```yaml\nid: a\n```":                        `:1: this is a Markdown code fence`,
		"- a":                                        `:1: the file must hold "key: value" lines`,
		site + "  - {hosts: A, origins: b}":          `:4: hosts: a is listed twice`,
		site + "  - {hosts: 'a:80', origins: b}":     `:4: hosts: "a:80" is not a name`,
		site + "    rules:\n      - ttl: soon":       `:5: ttl: "soon" is not a duration`,
		site + "    rules:\n      - path: static/*":  `:5: path: "static/*" must start with / or *`,
		"rules:\n  - ttl: 1h\n  - path: /a":          `:3: this rule is never reached`,
		"rules:\n  - update_probability: 50":         `:2: update_probability: 50 is more than 1`,
		"rules:\n  - set_headers: {a: \"x\\ny\"}":    `:2: set_headers: the value of A has a line break`,
		"rules:\n  - remove_headers: content-length": `:2: remove_headers: content-length frames`,
		strings.Repeat("#", int(maxFileSize)+1):      `: larger than the limit of 8MiB`,
	} {
		_, err := load(t, text, nil)
		if _, ok := errors.AsType[*FileError](err); !ok || !strings.Contains(err.Error(), "covey.yaml"+want) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}

// These are the faults of a file that covey check reads, and no one role.
func TestWhatANodeWouldRefuseIsRefusedOnLoading(t *testing.T) {
	for text, want := range map[string]string{
		"load_bound: 1":                     "load_bound: must be more than 1",
		"memory: 1g\nfront_tier: 512m":      "front_tier: must be at most a quarter",
		"join: http://a:7946":               `join: "http://a:7946" is not a host`,
		"join: a:7946:1":                    `join: "a:7946:1" is not a host`,
		"advertise: 10.0.0.1:7946":          "advertise: ",
		"etcd_key: k":                       "etcd_key: needs etcd_cert",
		"etcd: http://a:2379\netcd_ca: ca":  "etcd: etcd_ca and etcd_cert need https://",
		"etcd: https://a:2379\netcd_ca: ca": "etcd_ca: ",
		"etcd_cert: c\netcd_key: k":         "etcd_cert: ",
	} {
		src := Source{Role: Role{Cluster: true}, File: writeFile(t, t.TempDir(), "covey.yaml", text)}
		_, err := src.Load()
		if inFile, ok := errors.AsType[*FileError](err); !ok || inFile.Line == 0 || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want a line and %s", text, err, want)
		}
	}
}

func TestBadFlagsAndVariablesAreNamed(t *testing.T) {
	_, err := load(t, "origin: a", []string{"COVEY_DISK=big"})
	if err == nil || !strings.HasPrefix(err.Error(), "COVEY_DISK: ") {
		t.Errorf("got %v", err)
	}
	_, err = load(t, "origin: a\nmemory: 1g", nil, "--memory=12")
	if _, blamesFile := errors.AsType[*FileError](err); err == nil || blamesFile {
		t.Errorf("got %v", err)
	}
	src := Source{Environ: []string{"COVEY_MEMROY=1g", "COVEY_MEMORY=1g", "COVEY_GOSSIP_PORT=tcp://x", "COVEY_SERVICE_HOST=x"}}
	if got := src.Warnings(); len(got) != 1 || !strings.Contains(got[0], "did you mean COVEY_MEMORY?") {
		t.Errorf("warnings: %q", got)
	}
}

func TestSecretFileIsFoundBesideTheFile(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, dir, "secret.txt", "\ufeffhunter2\r\n")
	src := Source{Role: Role{Cluster: true}, File: writeFile(t, dir, "covey.yaml", "secret_file: secret.txt")}
	if cfg, err := src.Load(); err != nil || cfg.Secret != "hunter2" {
		t.Fatalf("got %v", err)
	}
	src.Environ = []string{"COVEY_SECRET=other"}
	if cfg, err := src.Load(); err != nil || cfg.Secret != "other" {
		t.Fatalf("a variable did not replace the file's secret: %v", err)
	}
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	cfg := mustLoad(t, "origin: a\nsecret: hunter2\nadmin_token: hunter2", nil)
	var out bytes.Buffer
	fmt.Fprintf(&out, "%v %+v %#v %s %q", cfg, cfg, cfg, cfg.Secret, cfg.AdminToken)
	if err := json.NewEncoder(&out).Encode(cfg); err != nil {
		t.Fatal(err)
	}
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "all", cfg, "one", cfg.Secret)
	for _, text := range []string{"secret:hunter2", "id: a\nsecret:hunter2: x", "secret: *hunter2", "secret: [hunter2]", "origin: http://me:hunter2@a"} {
		_, err := load(t, text, nil)
		if err == nil {
			t.Errorf("%q was accepted", text)
		}
		fmt.Fprintln(&out, err)
	}
	if strings.Contains(out.String(), "hunter2") {
		t.Error(out.String())
	}
}

func TestReloadedKeepsWhatTakesARestart(t *testing.T) {
	old := mustLoad(t, "origin: a", nil)
	merged, needRestart := old.Reloaded(mustLoad(t, "origin: b\nmemory: 1g\ncompress: no", nil))
	if merged.Origin[0].Host != "b" || merged.Compress || merged.Memory != old.Memory || old.Origin[0].Host != "a" || !slices.Equal(needRestart, []string{"memory"}) {
		t.Errorf("got %+v and %q", merged, needRestart)
	}
}

func FuzzDocument(f *testing.F) {
	f.Add([]byte(twoSites))
	f.Add([]byte("a: &a [*a]\nrules: &r {<<: [*r, *r]}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := decodeText(data)
		if err != nil {
			return
		}
		cfg := Default()
		d, err := parseDocument("f", text)
		if err != nil || d.decodePairs(d.top, new(Source).settings(&cfg)) != nil || d.decodeSites(&cfg) != nil || cfg.validate(Role{}) != nil {
			return
		}
		for _, site := range cfg.Sites {
			if host := strings.Replace(site.Hosts[0], "*", "x", 1); cfg.Matcher().Site(host) == nil {
				t.Errorf("%q is served by no site", host)
			}
		}
	})
}
