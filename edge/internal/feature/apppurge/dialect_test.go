package apppurge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
	"github.com/covey-cdn/covey/internal/config"
)

// sites lets 10.0.0.1 purge a.test, 10.0.0.2 the wildcard, and 10.0.0.3 both. Nobody purges the other two.
func sites() *config.Matcher {
	cfg := config.Default()
	for host, senders := range map[string][]string{
		"a.test": {"10.0.0.1", "10.0.0.3"}, "*.b.test": {"10.0.0.2", "10.0.0.3"}, "shop.b.test": nil, "*": nil,
	} {
		site := cfg.AddSite([]string{host})
		for _, sender := range senders {
			site.PurgeFrom = append(site.PurgeFrom, netip.MustParsePrefix(sender+"/32"))
		}
	}
	return cfg.Matcher()
}

// request reads "METHOD target" and fields, each on its line. From is the sender.
func request(text string) Request {
	line, fields, _ := strings.Cut(text, "\n")
	r := Request{Header: http.Header{}}
	r.Method, r.Target, _ = strings.Cut(line, " ")
	r.Target, r.Absolute = strings.CutPrefix(r.Target, "http://a.test")
	for field := range strings.Lines(fields) {
		name, value, _ := strings.Cut(field, ":")
		r.Header.Add(name, strings.TrimSpace(value))
	}
	r.Host = cmp.Or(r.Header.Get("Host"), "a.test")
	r.Sender, _ = netip.ParseAddr(cmp.Or(r.Header.Get("From"), "10.0.0.1"))
	return r
}

func describe(p *api.Purge) string {
	words := []string{strings.TrimPrefix(p.Kind.String(), "PURGE_KIND_"), string(p.Value)}
	add := func(label, value string) {
		if value != "" {
			words = append(words, label+value)
		}
	}
	f := p.Filter
	for _, tag := range f.GetTags() {
		add("#", string(tag))
	}
	add("target=", string(f.GetTarget()))
	add("prefix=", string(f.GetTargetPrefix()))
	add("target~", f.GetTargetPattern())
	add("host=", f.GetHost())
	add("except=", strings.Join(f.GetExceptHosts(), ","))
	add("host~", f.GetHostPattern())
	add("type~", f.GetTypePattern())
	if p.Soft {
		add("", "soft")
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}

func outcome(r Request, sites *config.Matcher) string {
	if !Claims(r, sites) {
		return "forwarded"
	}
	purges, refusal := Translate(r, sites)
	if refusal != nil {
		return fmt.Sprint(refusal.Status)
	}
	var described []string
	for _, p := range purges {
		described = append(described, describe(p))
	}
	slices.Sort(described)
	return strings.Join(described, "; ")
}

var translations = map[string]string{
	"PURGE /p?x=1":                              "URL a.test/p?x=1",
	"PURGE /v1.2/.*\nX-Purge-Method: regex":     "PREFIX a.test/v1.2/",
	"PURGE /p/[0-9]+\nX-Purge-Method: regex":    "PREFIX a.test/ target~^(?:/p/[0-9]+)",
	"PURGE /p.*\nX-Purge-Method: default":       "URL a.test/p.*",
	"PURGE /.*":                                 "PREFIX a.test/; URL a.test/.*",
	"PURGE http://a.test/wiki/.*":               "URL a.test/wiki/.*",
	"PURGE /wiki/Go_(game)":                     "URL a.test/wiki/Go_(game)",
	"GET /purge/p":                              "URL a.test/p",
	"GET /purge/p/*":                            "PREFIX a.test/p/",
	"URIBAN /i.png":                             "URL a.test/i.png",
	"BAN /p/.*":                                 "PREFIX a.test/p/",
	"BAN /\nCache-Tags: node:1|node:2|c:s.site": "SITE a.test #c:s.site #node:1 #node:2",
	"BAN /\nPurge-Cache-Tags: xA xa|xA|xa":      "SITE a.test #xA #xa",
	"BAN /\nCache-Tags: (^|\\s)n:1(\\s|$)":      "SITE a.test #n:1",
	"BAN /\nX-Cache-Tags: (a|b)(,.+)?$":         "SITE a.test #a #b",
	"PURGE /\nX-Magento-Tags-Pattern: .*":       "SITE a.test",
	"PURGE /\nSurrogate-Key: a, b":              "SITE a.test #a #b",
	"PURGE /\nX-Host: .*\nX-Url: ^/p":           "400",

	"PURGEKEYS /\nxkey-purge: a b\nxkey-softpurge: c":                    "SITE a.test #a #b; SITE a.test #c soft",
	"PURGE /\nX-Magento-Tags-Pattern: ((^|,)p_1(,|$))|((^|,)p_12(,|$))":  "SITE a.test #p_1 #p_12",
	"BAN /\nApiPlatform-Ban-Regex: (/a/1|/a\\-b/2)($|\\,)":               "SITE a.test #/a-b/2 #/a/1",
	"BAN /\nX-Host: .*\nX-Url: .*\nX-Cache-Tags: (^|,)(a|b)(,|$)":        "SITE a.test #a #b",
	"BAN /\nX-Url: ^/(a|b)/.*\nX-Content-Type: .*":                       "SITE a.test prefix=/a/; SITE a.test prefix=/b/",
	"BAN /\nX-Url: ^/a\\.css$\nX-Host: ^(a.test:81)$":                    "URL a.test:81/a.css",
	"BAN /\nX-Url: /a/.*\nX-Host: test$\nX-Content-Type: text/html":      "SITE a.test target~/a/.* host~test$ type~text/html",
	"PURGE /\nxkey: a\nHost: 10.0.0.9:6081":                              "SITE a.test #a",
	"PURGE /\nxkey: a\nHost: cache\nFrom: 10.0.0.3":                      "ALL #a host=*.b.test except=shop.b.test; SITE a.test #a",
	"PURGE /\nxkey: a\nFrom: 10.0.0.3":                                   "SITE a.test #a",
	"PURGE /\nX-Magento-Tags-Pattern: .*\nHost: x.b.test\nFrom:10.0.0.2": "ALL host=*.b.test except=shop.b.test",

	"BAN /":                 "SITE a.test",
	"BAN /\nHost: 10.0.0.9": "SITE a.test",
	"PURGE /\nClear-Cache: true\nHost: cache.internal": "SITE a.test",
	"PURGE /*":                               "PREFIX a.test/",
	"PURGE /purge/p":                         "URL a.test/p; URL a.test/purge/p",
	"PURGE /p\nHost: varnish:6081":           "SITE a.test target=/p",
	"PURGETAGS /\nX-Cache-Tags: a+b,c":       "SITE a.test #a+b #c",
	"PURGE /\nx-datadog-tags: _dd.p.dm=-0":   "URL a.test/",
	"PURGE /p\nX-Request-Tags: a":            "URL a.test/p",
	"BAN /\nCache-Tags: a\nX-Worker-Pool: 1": "SITE a.test #a",

	"PURGE /p\nFrom: 10.0.0.2":                     "403",
	"PURGE /p\nFrom: unknown":                      "403",
	"PURGE /\nxkey: a\nHost: x.b.test":             "403",
	"BAN /\nX-Host: ^(a.test|x.b.test)$":           "403",
	"GET /purge/p\nFrom: 10.0.0.2":                 "forwarded",
	"PURGE /p\nHost: shop.b.test":                  "forwarded",
	"PURGE /p\nHost: other.test":                   "forwarded",
	"PURGE /\nxkey: a\nHost: cache\nFrom: 1.1.1.1": "forwarded",
	"PURGETAGS /":                                  "400",
	"PURGE /\nX-Purge-All: 1":                      "400",
	"PURGE /p\nX-Purge-Tags: a":                    "400",
	"BAN /\nX-Ban-Url: ^/p":                        "400",
	"PURGEKEYS /":                                  "400",
	"PURGE /\nxkey:":                               "400",
	"BAN /\nCache-Tags:":                           "400",
	"BAN /\nCache-Tags: node:.*":                   "400",
	"BAN /\nCache-Tags: (?i)node":                  "400",
	"BAN /\nCache-Tags: \\w\\w\\w\\w":              "400",
	"BAN /\nX-Url: (?<=a)b":                        "400",
	"PURGE /\nX-Shop-Tags: a":                      "400",
	"PURGE /\nX-Purge-Method: unheard":             "400",
	"PURGE /a)|(.*":                                "400",
}

func TestTranslation(t *testing.T) {
	for text, want := range translations {
		if got := outcome(request(text), sites()); got != want {
			t.Errorf("%s\nis   %s\nwant %s", text, got, want)
		}
	}
}

func TestMagentosLongestPatternIsTakenApart(t *testing.T) {
	var choices []string
	for i := range 400 {
		choices = append(choices, fmt.Sprintf("((^|,)cat_p_%d(,|$))", i))
	}
	if tags, understood := tagsOfPattern(strings.Join(choices, "|")); !understood || len(tags) != len(choices) {
		t.Errorf("found %d tags", len(tags))
	}
}

func FuzzTranslate(f *testing.F) {
	for text := range translations {
		f.Add(text)
	}
	sites := sites()
	f.Fuzz(func(t *testing.T, text string) {
		r := request(text)
		if r.Sender = netip.MustParseAddr("10.0.0.1"); !strings.HasPrefix(r.Target, "/") || !Claims(r, sites) {
			return
		}
		purges, _ := Translate(r, sites)
		for _, p := range purges {
			host, _, _ := strings.Cut(string(p.Value), "/")
			if site := sites.Site(host); p.Kind == api.PurgeKind_PURGE_KIND_ALL || site.Hosts[0] != "a.test" {
				t.Errorf("%s is beyond the sender's site", describe(p))
			}
			if p.Filter != nil {
				if _, err := purgefilter.Compile(p.Filter); err != nil {
					t.Error(err)
				}
			}
		}
	})
}

// The targets and prefixes that X-Url is turned into must select what the pattern does.
func FuzzURLSelections(f *testing.F) {
	for _, pattern := range []string{`^/a/.*`, `^/(a|b)$`, `^/a|/b`, `^/a\.*`, `^/a$|^/b.*$`, `^/a?$`, `^/a$.*`} {
		f.Add(pattern, "/a/b")
	}
	f.Fuzz(func(t *testing.T, pattern, target string) {
		re, err := regexp.Compile(pattern)
		if err != nil || !strings.HasPrefix(target, "/") || strings.ContainsFunc(pattern+target, func(c rune) bool { return c < ' ' || c > '~' }) {
			return
		}
		got := slices.ContainsFunc(urlSelections(pattern), func(s selection) bool {
			return (s.target == "" || s.target == target) && strings.HasPrefix(target, s.prefix) && regexp.MustCompile(s.pattern).MatchString(target)
		})
		if got != re.MatchString(target) {
			t.Errorf("%q selects %q: %v", pattern, target, got)
		}
	})
}

func TestABurstSharesRecordsAndEachSenderHearsTheOutcome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var records []int
		replies := make(chan *api.PurgeResponse)
		b := NewBatcher(func(in *api.PurgeRequest) (*api.PurgeResponse, error) {
			if records = append(records, len(in.Purges)); sizeOf(in.Purges...) > maxBatchSize {
				t.Error("a record is too large")
			}
			if reply := <-replies; reply != nil {
				return reply, nil
			}
			return nil, errors.New("no coordinator")
		})
		var mu sync.Mutex
		statuses := map[int]int{}
		send := func(n, size int) {
			for range n {
				go func() {
					refusal := b.Purge(context.Background(), []*api.Purge{{Value: make([]byte, size)}})
					mu.Lock()
					defer mu.Unlock()
					statuses[cmp.Or(refusal, &Refusal{Status: 200}).Status]++
				}()
			}
			synctest.Wait()
		}
		send(1, 10)
		send(300, 10)
		send(1, maxBatchSize-10)
		send(1, maxBatchSize)
		for _, reply := range []*api.PurgeResponse{nil, {}, {Unacknowledged: []string{"e2"}}} {
			replies <- reply
		}
		synctest.Wait()
		if got := fmt.Sprint(records, statuses); got != "[1 300 1] map[200:300 400:1 503:1 504:1]" {
			t.Errorf("records and statuses: %s", got)
		}
	})
}
