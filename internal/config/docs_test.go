package config

import (
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// keyRow finds a table row's keys and the default beside them.
var keyRow = regexp.MustCompile("(?m)^\\| (`[a-z0-9_]+`(?:, `[a-z0-9_]+`)*) \\|([^|]*)\\|")

func TestManualHasEveryKeyWithItsDefault(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	reference, _, _ := strings.Cut(string(page), "## Coming from")
	documented := map[string]string{}
	for _, row := range keyRow.FindAllStringSubmatch(reference, -1) {
		for key := range strings.SplitSeq(strings.ReplaceAll(row[1], "`", ""), ", ") {
			documented[key] += row[2]
		}
	}
	all := slices.Concat(
		settingsOf(reflect.ValueOf(new(Config)).Elem()),
		settingsOf(reflect.ValueOf(new(Site)).Elem()),
		settingsOf(reflect.ValueOf(new(Region)).Elem()),
		settingsOf(reflect.ValueOf(new(Route)).Elem()),
		settingsOf(reflect.ValueOf(new(Rule)).Elem()))
	for _, s := range all {
		cell, ok := documented[s.key]
		if want := s.tag.Get("default"); !ok || want != "" && !strings.Contains(cell, "`"+want+"`") {
			t.Errorf("docs/configuration.md needs the row: | `%s` | `%s` | %s |", s.key, want, s.tag.Get("help"))
		}
	}
	for key := range documented {
		if !slices.Contains(keys(all), key) {
			t.Errorf("docs/configuration.md has a row for %s, which is no key", key)
		}
	}
}
