//go:build browser

package admin

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/testkit/chromium"
)

// pageHelpers lets a step wait for the page to change.
const pageHelpers = `
	window.$ = (selector) => document.querySelector(selector);
	window.shown = (selector, text = "") => new Promise((resolve) => {
		const look = () => $(selector)?.checkVisibility() && $(selector).innerText.includes(text) && resolve($(selector).innerText);
		new MutationObserver(look).observe(document.body, {subtree: true, childList: true, attributes: true});
		look();
	});
	window.submit = (input, value) => { $(input).value = value; $(input).form.requestSubmit(); };
	"ready"`

// openDashboard returns a function that runs a script in the page, and checks its result.
func openDashboard(t *testing.T, s *Server) (expect func(script, want string)) {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	browser, err := chromium.Start(chromium.Options{Addr: s.Addr()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { browser.Close() })
	tab, err := browser.NewTab(ctx)
	if err == nil {
		err = tab.Navigate(ctx, "http://"+s.Addr()+"/")
	}
	if err != nil {
		t.Fatal(err)
	}
	expect = func(script, want string) {
		t.Helper()
		var got string
		if err := tab.Evaluate(ctx, script, &got); err != nil || !strings.Contains(got, want) {
			t.Fatalf("%s gave %q, %v; want %q", script, got, err, want)
		}
	}
	expect(pageHelpers, "ready")
	return expect
}

func TestDashboardShowsRegionsInChromium(t *testing.T) {
	s, _ := listen(t, "", worldNode{new(scriptedNode)})
	expect := openDashboard(t, s)
	expect(`shown("#regions")`, "80 ms")
	expect(`shown("#regions")`, "unreachable")
	expect(`shown("#alert")`, "Region eu differs from the others in sites.")
	expect(`shown("#alert")`, "Region ap is unreachable: <b>silent")
	expect(`submit("#explain-url", "a.test/x"); shown("#explanation", "Region")`, "eu (shield)")
	expect(`submit("#purge-value", "a.test/x"); shown("#purged", "Purge 7")`, "not yet acknowledged by region eu")
	expect(`shown("#purged table")`, "absent")
}

func TestDashboardInChromium(t *testing.T) {
	node := &scriptedNode{silent: []string{"e2"}}
	s, _ := listen(t, "sésame", node)
	expect := openDashboard(t, s)
	expect(`shown("#login")`, "Admin token")
	expect(`submit("#token", "wrong"); shown("#alert")`, "not this node's")
	expect(`submit("#token", "sésame"); shown("#edges")`, "draining")
	expect(`"regions: " + $("#world").checkVisibility()`, "regions: false")
	expect(`shown("#charts")`, "75.0%")
	expect(`shown("#charts")`, "1,234")
	expect(`shown("#charts")`, "567")
	expect(`shown("#charts")`, "12.5%")
	expect(`"history: " + [...document.querySelectorAll("polyline")].some((line) => line.points.length > 100)`, "history: true")
	expect(`shown("#origins")`, "down on 1 of 1 edge")
	expect(`shown("#alert")`, "1 origin is down. e1 differs from the others in rules.")

	const markup = "<img src=x onerror=alert(1)>"
	expect(`shown("#pages")`, markup)
	expect(`$("#pages button").click(); shown("#explanation", "e1")`, markup)
	expect(`"images: " + document.querySelectorAll("main img").length`, "images: 0")

	expect(`$("#purge-kind").value = "tags"; submit("#purge-value", "sale"); shown("#purged", "Purge 7")`, "not yet acknowledged by e2")
	expect(`"from elsewhere: " + performance.getEntriesByType("resource").filter((r) => !r.name.startsWith(location.origin)).length`, "elsewhere: 0")
	s.Close()
	expect(`shown("#alert", "No fresh")`, "does not answer")
	if got := node.purged(); !slices.Equal(got, []string{"TAG sale"}) {
		t.Errorf("purged %q", got)
	}
}
