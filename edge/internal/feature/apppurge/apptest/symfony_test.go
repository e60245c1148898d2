//go:build apps

package apptest

import (
	"path/filepath"
	"testing"
)

func TestSymfony(t *testing.T) {
	s := newStage(t, "shop.test", "preset: symfony, purge_from: 127.0.0.1, esi: true")
	s.serve(filepath.Dir(s.write("public/index.php", s.fixture("symfony/index.php"))))
	renderings := func() (page, menu string) {
		t.Helper()
		r := s.newBrowser().get("/")
		return s.find(r, `page (\w+)`), s.find(r, `menu (\w+)`)
	}
	page, menu := renderings()
	customer := s.newBrowser()
	customer.get("/login")
	for range 2 {
		customer.sees("/", 200, "page "+page, "menu "+menu, "Hello, customer", "<footer>spare</footer>", "!esi:")
		s.visitorsSee("/", 200, "page "+page, "menu "+menu, "Hello, guest", "!esi:")
	}
	customer.get("/").ExpectHeader("Cache-Control", "private, no-store").ExpectHeader("Etag", "").ExpectHeader("Surrogate-Control", "")

	s.Do("BAN", "/", nil, "Host: 127.0.0.1", "X-Cache-Tags: (^|,)(menu)(,|$)").ExpectStatus(200)
	if pageNow, menuNow := renderings(); pageNow != page || menuNow == menu {
		t.Errorf("a purge of the menu made page %s into %s, and menu %s into %s", page, pageNow, menu, menuNow)
	}
	s.expectMostlyHits()
}
