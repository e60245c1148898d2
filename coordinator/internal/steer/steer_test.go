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
	h := NewHomes()
	h.Viewed(small, []string{"c"}, 50, now)
	h.Viewed(small, []string{"d"}, 5, now)
	h.Viewed(split, []string{"a", "b"}, 45, now)
	h.Viewed(big, []string{"e"}, 300, now)
	h.Viewed(99, []string{"f"}, 600, now)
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
	now = now.Add(10 * halfLife)
	h.Viewed(small, []string{"g"}, 2, now)
	expect(small, edges, "g")
}
