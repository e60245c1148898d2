package store

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
)

func TestSpellingsOfOneURL(t *testing.T) {
	seen := map[string]bool{}
	for _, group := range [][]string{
		{"a.test/caf%C3%A9", "a.test/caf%c3%a9", "a.test/café", "a.test./%63af%C3%a9", "a.test:443/café?", "a.test.:080/x/../café", "a.test:/./café"},
		{"a.test:8080/caf%C3%A9", "a.test.:8080/café"},
		{"[::1]/a%20b", "[::1]:80/a b"},
		{"a.test/a+b", "a.test/a%2Bb"},
		{"a.test/a/b/", "a.test/a/b/.", "a.test/a/b/c/%2e%2e"},
		{"a.test/a%2Fb/", "a.test/a%2fb/"},
		{"a.test/?q=it's+(a|b)/?c", "a.test/?q=it%27s%20%28a%7cb%29%2F%3Fc"},
		{"a.test/?a=1&b"}, {"a.test/?a=1%26b"}, {"a.test/%3Fa=1&b"}, {"a.test/?a=1%2Bb"}, {"a.test/?a=1+b"},
		{"a.test/?100%25", "a.test/?100%"}, {"a.test/%2541"}, {"a.test/A", "a.test/%41"}, {"a.test/a"},
	} {
		if seen[group[0]] {
			t.Errorf("%q stands for two URLs", group[0])
		}
		seen[group[0]] = true
		for _, name := range group {
			if got := Normal(name); got != group[0] {
				t.Errorf("Normal(%q) = %q, want %q", name, got, group[0])
			}
		}
		if n := testing.AllocsPerRun(1, func() { Normal(group[0]) }); n > 0 {
			t.Errorf("Normal(%q) allocates", group[0])
		}
	}
}

func FuzzNormal(f *testing.F) {
	f.Add("a/../%2e/caf%c3%A9 %?q=%+ é&%3d")
	f.Fuzz(func(t *testing.T, target string) {
		normal := Normal("a.test/" + target)
		if again := Normal(normal); again != normal {
			t.Errorf("%q becomes %q, and then %q", target, normal, again)
		}
		if escaped := url.PathEscape(target); !strings.ContainsAny(target, "%#/?") && Normal("a.test/"+escaped) != normal {
			t.Errorf("%q and %q are taken for two URLs", target, escaped)
		}
	})
}

func TestPurgeFindsEverySpellingInBothTiers(t *testing.T) {
	spelt := []string{"a.test/caf%C3%A9/x", "a.test/caf%c3%a9/x", "a.test.:443/café/x"}
	for _, p := range []Purge{{Kind: Name, Value: "a.test/caf%C3%a9/x"}, {Kind: Prefix, Value: "a.test./café/"}, {Kind: Site, Value: "a.test"}} {
		cfg := Config{Devices: disks(4<<20, t.TempDir())}
		s := open(t, cfg)
		put(t, s, draft(spelt[1], "on disk only"))
		put(t, s, draft("b.test/caf%c3%a9/x", "another site's"))
		must(t, s.Close())
		s = open(t, cfg)
		put(t, s, draft(spelt[0], "in memory"))
		put(t, s, draft(spelt[2], "in memory"))
		underWay := draft("a.test/%63afé/x", "late")
		purge(t, s, p)
		if _, err := s.Put(underWay, 0); !errors.Is(err, ErrPurged) {
			t.Errorf("%+v: a fetch under way was stored: %v", p, err)
		}
		for range 2 {
			for _, name := range spelt {
				wantStanding(t, s, name, Purged)
			}
			wantStanding(t, s, "b.test/caf%c3%a9/x", Good)
			s.crash()
			s = open(t, cfg)
		}
	}
}

func TestSpellingsAreForgottenWithTheirEntries(t *testing.T) {
	s := open(t, Config{Objects: 100, Eviction: "lru"})
	for i := range 5000 {
		put(t, s, draft(fmt.Sprint("a.test/%7e", i), "body"))
	}
	if s.stripes[0].spellings.count > 200 {
		t.Errorf("%d spellings are kept for 100 entries", s.stripes[0].spellings.count)
	}
	purge(t, s, Purge{Kind: Name, Value: "a.test/~4901"})
	wantStanding(t, s, "a.test/%7e4901", Purged)
	wantStanding(t, s, "a.test/%7e4902", Good)
}
