package steer

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestHomes(t *testing.T) {
	edges, now := strings.Fields("a b c d e f g h"), time.Unix(1e9, 0)
	const small, split, big, unknown = 1, 2, 3, 4
	var pages [][]string
	h := NewHomes(func(page uint64) []string { return pages[page] })
	viewNewPage := func(site uint64, homes []string, views int, now time.Time) {
		pages = append(pages, homes)
		h.Viewed(site, uint64(len(pages)-1), views, now)
	}
	viewNewPage(small, []string{"c"}, 50, now)
	viewNewPage(small, []string{"d"}, 5, now)
	viewNewPage(split, []string{"a", "b"}, 45, now)
	viewNewPage(big, []string{"e"}, 300, now)
	viewNewPage(99, []string{"f"}, 600, now)
	expect := func(site uint64, healthy []string, want ...string) {
		t.Helper()
		if got := slices.Sorted(slices.Values(h.Of(site, healthy, now))); !slices.Equal(got, want) {
			t.Errorf("site %d lives on %v, want %v", site, got, want)
		}
	}
	expect(small, edges, "c")
	expect(small, []string{"a", "b", "d"}, "d")
	expect(split, edges, "a", "b")
	expect(split, edges[2:])
	expect(unknown, edges)
	// 30% of the views are 2.4 edges' worth, and four edges keep each under 70% of its share.
	if homes := h.Of(big, edges, now); len(homes) != 4 || homes[0] != "e" {
		t.Errorf("the big site lives on %v", homes)
	}
	pages[0] = []string{"h"}
	expect(small, edges, "h")
	// Many pages that are seldom viewed outweigh the leading one.
	for range 20 * maxLeading {
		viewNewPage(split, []string{"g"}, 1, now)
	}
	if homes := h.Of(split, edges, now); homes[0] != "g" {
		t.Errorf("the site with a long tail lives on %v", homes)
	}
	now = now.Add(10 * halfLife)
	viewNewPage(small, []string{"g"}, 2, now)
	expect(small, edges, "g")
}
