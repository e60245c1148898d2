package pageset

import (
	"strings"
	"testing"
)

func generated(t *testing.T, recipe Recipe) *Set {
	t.Helper()
	set, err := Generate(recipe)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func within(t *testing.T, what string, got, low, high float64) {
	t.Helper()
	if got < low || got > high {
		t.Errorf("%s is %.3g, want %g to %g", what, got, low, high)
	}
}

// The bounds enclose the two crawls, at their size of about 600 pages.
func TestHomePagesResembleTheCrawls(t *testing.T) {
	stats := generated(t, Recipe{Categories: 16, Sites: 39, Seed: 1}).Stats()
	within(t, "mean objects per page", stats.ObjectsPerPage.Mean, 80, 125)
	within(t, "median size", float64(stats.ObjectBytes.P50), 3000, 4500)
	within(t, "share of shared references", stats.SharedReferenceRatio, 0.13, 0.18)
	within(t, "share of shared objects", stats.SharedObjectRatio, 0.03, 0.055)
	within(t, "share of pages with the commonest object", float64(stats.MaxDegree)/float64(stats.Pages), 0.15, 0.35)
}

func TestInternalPagesShareTheirSitesTemplate(t *testing.T) {
	set := generated(t, Recipe{Categories: 3, Sites: 3, InternalPages: 30, Seed: 1})
	within(t, "share of shared references", set.Stats().SharedReferenceRatio, 0.84, 0.94)
	for i, page := range set.Pages {
		if page.Rank != i+1 || set.Objects[page.Objects[0]].URL != page.URL {
			t.Fatalf("page %d has rank %d and begins with %s", i, page.Rank, set.Objects[page.Objects[0]].URL)
		}
	}
}

func TestGeneratedSetsRepeatAndStayLabelled(t *testing.T) {
	recipe := Recipe{Categories: 18, Sites: 1, MaxSize: 1000, Seed: 2}
	text := written(t, generated(t, recipe))
	if written(t, generated(t, recipe)) != text {
		t.Error("one recipe gave two sets")
	}
	set, err := Read(strings.NewReader(text), "set")
	if err != nil {
		t.Fatal(err)
	}
	if stats := set.Stats(); !stats.Synthetic || stats.Pages != 18 || stats.ObjectBytes.Max != 1000 {
		t.Errorf("read back as %+v", stats)
	}
}

func TestOversizedRecipeIsRefused(t *testing.T) {
	_, err := Generate(Recipe{Categories: 1 << 30, Sites: 1 << 30, InternalPages: 1 << 30})
	if err == nil || !strings.Contains(err.Error(), "limit of 200,000") {
		t.Errorf("got %v", err)
	}
}
