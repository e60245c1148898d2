package edge_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/placement"
)

const (
	htmlType   = "Content-Type: text/html; charset=utf-8"
	cssType    = "Content-Type: text/css"
	noStore    = "Cache-Control: no-store"
	navigating = "Sec-Fetch-Dest: document"
)

func orFail(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func purgeAll(t *testing.T, s *scenario.Scenario, purges ...*api.Purge) {
	t.Helper()
	_, err := s.Cluster.Coordinator().Purge(t.Context(), &api.PurgeRequest{Purges: purges})
	orFail(t, err)
}

func clusterStatus(t *testing.T, s *scenario.Scenario) *api.StatusResponse {
	t.Helper()
	status, err := s.Cluster.Coordinator().Status(t.Context(), &api.StatusRequest{TopPages: 1000})
	orFail(t, err)
	return status
}

// linked reports whether the coordinator counts the object at a URL to the page at another.
func linked(t *testing.T, s *scenario.Scenario, object, page string) bool {
	t.Helper()
	explained, err := s.Cluster.Coordinator().Explain(t.Context(), &api.ExplainRequest{Url: object})
	orFail(t, err)
	return slices.ContainsFunc(explained.Pages, func(p *api.PageStatus) bool { return p.Id == placement.ID(placement.Name(page)) })
}

func TestRefererIsFollowedToThePage(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Reply("*", "asset", fresh)
	s.Origin.Reply("/article", "page", noStore)
	page, sheet := s.URL("/article"), "http://static.test/app.css"
	const cutDown, elsewhere = "Referer: http://site.test/", "Sec-Fetch-Site: cross-site"

	s.Get("/article", navigating)
	s.Get("/app.css", "Host: static.test", "Sec-Fetch-Dest: style", cutDown, elsewhere)
	s.Get("/a.woff2", "Host: static.test", "Sec-Fetch-Dest: font", "Referer: "+sheet, elsewhere)
	s.Get("/b.woff2", "Host: fonts.test", "Sec-Fetch-Dest: font", "Referer: http://static.test/", elsewhere)
	s.Get("/frame", "Sec-Fetch-Dest: iframe", "Referer: "+page)
	s.Get("/framed.png", "Sec-Fetch-Dest: image", "Referer: "+s.URL("/frame"))
	for _, object := range []string{sheet, "http://static.test/a.woff2", "http://fonts.test/b.woff2", s.URL("/framed.png")} {
		s.Await(object+" is part of the page", func() bool { return linked(t, s, object, page) })
	}

	// One client's trail says nothing about another's requests.
	s.Get("/c.woff2", "Host: static.test", "Sec-Fetch-Dest: font", "Referer: "+sheet, "User-Agent: another")
	s.Await("the font is counted to its stylesheet", func() bool { return linked(t, s, "http://static.test/c.woff2", sheet) })

	// Over cleartext, a browser sends no Fetch Metadata.
	s.Get("/plain", "Accept: text/html,*/*", "Upgrade-Insecure-Requests: 1")
	s.Get("/plain.css", "Accept: text/css,*/*", "Referer: "+s.URL("/plain"))
	s.Get("/plain.woff2", "Referer: "+s.URL("/plain.css"))
	s.Await("the font is part of the cleartext page", func() bool { return linked(t, s, s.URL("/plain.woff2"), s.URL("/plain")) })
}

func TestPageWithoutReferersIsLearnedFromItsText(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	for name, caching := range map[string]string{"cached": fresh, "uncached": noStore} {
		dir := "/" + name + "/"
		s.Origin.Reply(dir, gzipped(`<link rel=stylesheet href=app.css><img src=logo.png>`),
			htmlType, caching, "Content-Encoding: gzip", "Link: <app.js>; rel=preload; as=script")
		s.Origin.Reply(dir+"app.css", `a { background: url(used.png) } b { background: url(unused.png) }`, cssType, fresh)
		s.Origin.Reply(dir+"used.png", "image", fresh)
		s.Get(dir + "app.css")
		s.Get(dir + "used.png")
		for _, object := range []string{"app.css", "logo.png", "app.js", "used.png"} {
			s.Await(object+" is part of the "+name+" page", func() bool {
				purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL(dir))}) // Each scan links anew.
				s.Get(dir, navigating, "Accept-Encoding: gzip")
				return linked(t, s, s.URL(dir+object), s.URL(dir))
			})
		}
		if linked(t, s, s.URL(dir+"unused.png"), s.URL(dir)) {
			t.Error("an image that nobody has asked for is counted to the page")
		}
		s.Origin.ExpectCount(dir+"logo.png", 0)
	}
}

func TestReferersCannotGrowTheListWithoutBound(t *testing.T) {
	t.Parallel()
	const limit = 40
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.MaxLinks = limit }})
	s.Origin.Reply("*", "asset", fresh)
	for range 20 {
		s.Get("/real", navigating)
	}
	s.Get("/real.js", "Referer: "+s.URL("/real"))
	s.Await("the real page is known", func() bool { return linked(t, s, s.URL("/real.js"), s.URL("/real")) })

	for i := range 10 * limit {
		s.Get("/logo.png", fmt.Sprintf("Referer: http://made-up.test/%d", i))
	}
	s.Get("/last.js", "Referer: "+s.URL("/real"))
	s.Await("the flood has been reported", func() bool { return linked(t, s, s.URL("/last.js"), s.URL("/real")) })
	if pages := clusterStatus(t, s).Pages; pages > limit {
		t.Errorf("the list has %d pages, want at most %d", pages, limit)
	}
	if !linked(t, s, s.URL("/real.js"), s.URL("/real")) {
		t.Error("made-up pages have displaced the one that is viewed")
	}
}

func TestNothingIsLearnedWhenLearningIsOff(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Learn = false }})
	s.Cluster.Coordinator().AddPage(s.URL("/"), []string{s.URL("/given.js")})
	s.Origin.Reply("*", `<script src=/app.js></script>`, htmlType, fresh)
	s.Get("/app.js", "Referer: "+s.URL("/"))
	s.Get("/", navigating)
	s.Await("both requests have been reported", func() bool { return clusterStatus(t, s).Total.GetRequests() == 2 })
	if linked(t, s, s.URL("/app.js"), s.URL("/")) || !linked(t, s, s.URL("/given.js"), s.URL("/")) {
		t.Error("the page's list is no longer the one given")
	}
}
