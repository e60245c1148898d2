package purgefilter

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// latest is the number of the last purge.
type latest int

func (a latest) Merge(b latest) latest { return max(a, b) }

func compiled(t *testing.T, f *api.PurgeFilter) *Filter {
	t.Helper()
	first, err := Compile(f)
	if err != nil {
		t.Fatal(err)
	}
	decoded, err := Decode(first.Encoded())
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

func TestAFilterReachesOnlyWhatMeetsAllItsConditions(t *testing.T) {
	objects := []struct{ name, tag, head string }{
		{"a.test/x", "t", "Content-Type:text/html\n"},
		{"a.test:8080/x/y?q", "u", "Content-Type:image/png\n"},
		{"www.a.test/x", "t", ""},
		{"shop.a.test./z", "t", "Etag:1\n"},
	}
	for _, c := range []struct {
		prefix string
		filter *api.PurgeFilter
		want   []int
	}{
		{"", &api.PurgeFilter{Tags: [][]byte{[]byte("t"), []byte("v")}}, []int{0, 2, 3}},
		{"a.test/", &api.PurgeFilter{Tags: [][]byte{[]byte("t")}}, []int{0}},
		{"", &api.PurgeFilter{Target: []byte("/x")}, []int{0, 2}},
		{"", &api.PurgeFilter{TargetPrefix: []byte("/x"), Host: "a.test"}, []int{0, 1}},
		{"", &api.PurgeFilter{TargetPattern: `y\?`}, []int{1}},
		{"", &api.PurgeFilter{Host: "*.a.test"}, []int{2, 3}},
		{"", &api.PurgeFilter{ExceptHosts: []string{"a.test", "shop.a.test"}}, []int{2}},
		{"", &api.PurgeFilter{HostPattern: `^a\.test$`}, []int{0, 1}},
		{"", &api.PurgeFilter{HostPattern: `:8080$`}, []int{1}},
		{"", &api.PurgeFilter{TypePattern: `^text/`}, []int{0, 2}},
	} {
		var table Table[latest]
		table.Add(c.prefix, compiled(t, c.filter), 1)
		var got []int
		for i, o := range objects {
			if table.Match(o.name, slices.Values([]string{o.tag}), httpcache.Head(o.head), func(latest) bool { return true }) == 1 {
				got = append(got, i)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%q with %v reaches %v, want %v", c.prefix, c.filter, got, c.want)
		}
	}
}

func TestOnlyDistinctPatternsFillATable(t *testing.T) {
	var table Table[latest]
	for i := range latest(1000) {
		table.Add("", compiled(t, &api.PurgeFilter{Target: fmt.Append(nil, "/", i)}), i)
		table.Add("", compiled(t, &api.PurgeFilter{Tags: [][]byte{fmt.Append(nil, i)}}), i)
		if grown := table.Add("", compiled(t, &api.PurgeFilter{TargetPattern: "xml"}), i); i > 0 && grown > 0 {
			t.Fatalf("the same pattern took %d more bytes", grown)
		}
	}
	if got := table.Match("a.test/map.xml", slices.Values([]string{"7"}), nil, func(latest) bool { return true }); table.Full() || got != 999 {
		t.Errorf("full: %v; the latest purge is %d", table.Full(), got)
	}
	for i := range maxUnindexed {
		table.Add("", compiled(t, &api.PurgeFilter{TargetPattern: fmt.Sprint(i)}), 1)
	}
	if !table.Full() {
		t.Error("patterns have no bound")
	}
}

func TestCostlyOrMalformedPatternsAreRefused(t *testing.T) {
	for _, pattern := range []string{"(", "(?!a)", "\xff", "a{999}b{999}c{999}", strings.Repeat("a", maxPatternLength+1)} {
		if _, err := Compile(&api.PurgeFilter{TargetPattern: pattern}); err == nil {
			t.Errorf("%.20q was accepted", pattern)
		}
	}
}
