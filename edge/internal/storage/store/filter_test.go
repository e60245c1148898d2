package store

import (
	"fmt"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
)

func narrowed(t *testing.T, prefix string, f *api.PurgeFilter) Purge {
	t.Helper()
	compiled, err := purgefilter.Compile(f)
	if err != nil {
		t.Fatal(err)
	}
	return Purge{Kind: Prefix, Value: prefix, Filter: compiled}
}

func TestNarrowedPurgesHoldAcrossACrashAndReachNothingMore(t *testing.T) {
	cfg := Config{Devices: disks(64*mib, t.TempDir())}
	s := open(t, cfg)
	want := map[string]Standing{"a.test/1": Purged, "b.test/1": Good, "a.test/2.xml": Purged, "a.test/3": Good}
	for name := range want {
		put(t, s, draft(name, "body", name[len("a.test/"):]))
	}
	s.Flush()
	purge(t, s, narrowed(t, "a.test/", &api.PurgeFilter{Tags: [][]byte{[]byte("1")}}), narrowed(t, "", &api.PurgeFilter{TargetPattern: `\.xml$`}))
	s.crash()
	s = open(t, cfg)
	for name, standing := range want {
		wantStanding(t, s, name, standing)
	}
}

func TestAFloodOfPatternsLosesNone(t *testing.T) {
	s := open(t, Config{})
	fill(t, s, 0, 400, 8)
	for i := range 200 {
		purge(t, s, narrowed(t, "", &api.PurgeFilter{TargetPattern: fmt.Sprintf("%07d$", i)}))
	}
	for i := range 400 {
		if wantStanding(t, s, nthName(i), map[bool]Standing{true: Purged, false: Good}[i < 200]); t.Failed() {
			break
		}
	}
}

func TestAnEarlierReleasesEntryGetsItsTagsAndIsRevalidated(t *testing.T) {
	old := draft("a.test/", "body", "known")
	old.Head = []byte("Etag:1\nXkey:a b\n")
	e, err := DecodeEntry(appendEntry(nil, old, 0), 0)
	if err != nil || e.Tags != MakeTags("a", "b", "known") || string(e.Head) != "Etag:1\n" || e.FreshUntil > e.Birth {
		t.Errorf("it decodes as %+v, %v", e, err)
	}
	current := draft("a.test/", "body", "g")
	current.Head = []byte("Cache-Groups:\"g\"\n")
	if e, err := DecodeEntry(appendEntry(nil, current, 0), 0); err != nil || e.FreshUntil != current.FreshUntil {
		t.Errorf("this release's entry decodes as %+v, %v", e, err)
	}
}
