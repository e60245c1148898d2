package outline

import (
	"fmt"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

func scanNaming(names ...string) *api.LearnRequest {
	scan := scanOf(page, "script")
	for _, name := range names {
		scan.Assets = append(scan.Assets, &api.Asset{Name: name})
		scan.Hints = append(scan.Hints, &api.Hint{Object: placement.ID(name), Link: name, Destination: "script"})
	}
	return scan
}

func TestEachPrefetchIsEarnedByARequest(t *testing.T) {
	const name = "site.test/a.js"
	var size int64
	b := New(listSize, func(uint64) int64 { return size })
	expect := func(when string, want int, at time.Time) {
		t.Helper()
		if missing := b.TakeMissing(page, false, at); len(missing) != want {
			t.Errorf("%s: %v is missing, want %d", when, missing, want)
		}
	}
	b.Learn(scanNaming(name, "site.test/never-asked-for.js"), now)
	b.Served(placement.ID("site.test/not-in-the-page.js"))
	expect("before any request", 0, now)
	b.Served(placement.ID(name))
	size = 1
	expect("while it is cached", 0, now)
	size = 0
	expect("long after the scan", 0, now.Add(assetLife+time.Second))
	expect("after its eviction", 1, now)
	b.Learn(scanNaming(name), now)
	expect("with no request since", 0, now)
	b.Served(placement.ID(name))
	expect("after another request", 1, now)
	b.Served(placement.ID(name))
	b.Learn(scanNaming(), now)
	expect("once the page has dropped it", 0, now)
}

func TestOneViewPrefetchesABoundedNumber(t *testing.T) {
	var names []string
	for i := range maxMissing + 10 {
		names = append(names, fmt.Sprint("site.test/", i))
	}
	b := New(listSize, noneCached)
	b.Learn(scanNaming(names...), now)
	for _, name := range names {
		b.Served(placement.ID(name))
	}
	if missing := b.TakeMissing(page, false, now); len(missing) != maxMissing {
		t.Errorf("%d objects are to be fetched, want %d", len(missing), maxMissing)
	}
}

func TestObjectEvictedBetweenViewsIsHinted(t *testing.T) {
	b := New(listSize, noneCached)
	b.Learn(scanNaming("site.test/a.js", "site.test/uncacheable.js"), now)
	b.Stored(placement.ID("site.test/a.js"), 1)
	if hints := b.Hints(page, now); len(hints) != 1 || hints[0] != "site.test/a.js" {
		t.Errorf("hints %q, want the object that was cacheable", hints)
	}
}

func TestRedirectToHTTPSLeavesThePageAlone(t *testing.T) {
	b, scan := New(listSize, noneCached), scanNaming("site.test/a.js")
	scan.Secure = true
	b.Learn(scan, now)
	b.Served(placement.ID("site.test/a.js"))
	b.Stored(placement.ID("site.test/a.js"), 1)
	b.Learn(scanNaming(), now)
	if missing := b.TakeMissing(page, false, now); missing != nil {
		t.Errorf("%v is to be fetched over HTTP", missing)
	}
	if hints, missing := b.Hints(page, now), b.TakeMissing(page, true, now); len(hints) != 1 || len(missing) != 1 {
		t.Errorf("hints %v and missing %v, want the script in both", hints, missing)
	}
}

func TestOnePageThatNeedsCORSDecidesForAll(t *testing.T) {
	b, other := New(listSize, noneCached), scanNaming("site.test/a.png")
	other.Object, other.Assets[0].Cors = page+1, true
	b.Learn(other, now)
	b.Learn(scanNaming("site.test/a.png"), now)
	b.Served(placement.ID("site.test/a.png"))
	if missing := b.TakeMissing(page, false, now); len(missing) != 1 || !missing[0].Cors {
		t.Errorf("%v is to be fetched, want the image with CORS", missing)
	}
}
