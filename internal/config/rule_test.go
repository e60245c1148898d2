package config

import (
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"
)

func FuzzPattern(f *testing.F) {
	f.Add("/a*b*b", "/abb")
	f.Fuzz(func(t *testing.T, pattern, s string) {
		reference, err := regexp.Compile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + `$`)
		if err == nil && utf8.ValidString(s) && match(pattern, s) != reference.MatchString(s) {
			t.Errorf("%q on %q gives %t", pattern, s, match(pattern, s))
		}
	})
}

func FuzzKeyedQuery(f *testing.F) {
	f.Add("b=2&utm_%73ource=x&&a=%zz&b=1")
	f.Fuzz(func(t *testing.T, query string) {
		rule := Rule{SortQuery: true, IgnoreQuery: []string{"utm_*"}}
		keyed := rule.Query(query)
		if again := rule.Query(keyed); again != keyed || len(keyed) > len(query) {
			t.Errorf("%q becomes %q, and then %q", query, keyed, again)
		}
	})
}

func TestATableKeyMustBeUsable(t *testing.T) {
	for _, rule := range []string{"path: /v1/a", `path: "*/a", table: postgrest`, "table: postgrest"} {
		if _, err := loadText(t, "origin: 127.0.0.1:1\nrules: [{table_key_file: key, "+rule+"}]"); err == nil {
			t.Errorf("%s is accepted", rule)
		}
	}
	rule := Rule{Path: []string{"/v1/*"}, TableKeyFile: t.TempDir() + "/missing"}
	if tryTableKeys([]Rule{rule}) == nil {
		t.Error("a missing file is accepted")
	}
}
