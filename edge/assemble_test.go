package edge_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/placement"
)

const (
	asHTML    = "Content-Type: text/html"
	forMinute = "Cache-Control: max-age=60"
)

var withESI = scenario.Setup{Configure: func(cfg *config.Config) { cfg.ESI = true }}

func included(src string) string { return `<esi:include src="` + src + `"/>` }

// likeAFile answers conditions and ranges itself.
func likeAFile(body, cacheControl string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"shell"`)
		w.Header().Set("Cache-Control", cacheControl)
		http.ServeContent(w, r, "page.html", time.Unix(1e9, 0), strings.NewReader(body))
	}
}

func TestAPageNeverShowsItsShell(t *testing.T) {
	scenario.EachRoute(t, withESI, func(t *testing.T, s *scenario.Scenario) {
		padding := strings.Repeat("text ", 100)
		s.Origin.Reply("/f", gzipped("F"+included("g")), asHTML, forMinute, "Content-Encoding: gzip")
		s.Origin.Reply("/g", included("/f"), forMinute)
		want := padding + "F" + included("/f")
		for path, cacheControl := range map[string]string{"/shared": "max-age=60", "/own": "private"} {
			s.Origin.Handle(path, likeAFile(padding+included("/f")+"<esi:remove>x</esi:remove>", cacheControl))
			for _, field := range []string{"Range: bytes=2-9", "Dnt: 1", "Dnt: 1", `If-None-Match: "shell"`, "Range: bytes=2-9", "Range: bytes=0-1,4-5"} {
				s.Get(path, field, "Accept: text/html").Expect(200, want).
					ExpectHeader("Etag", "").ExpectHeader("Last-Modified", "").ExpectHeader("Accept-Ranges", "")
				s.AwaitNoFills()
			}
			for range 3 {
				r := s.Get(path, "Accept-Encoding: gzip, br").ExpectHeader("Content-Encoding", "gzip").ExpectHeader("Vary", "Accept-Encoding")
				decoder, err := gzip.NewReader(strings.NewReader(r.Body))
				orFail(t, err)
				if plain, err := io.ReadAll(decoder); string(plain) != want || err != nil {
					t.Errorf("%s in gzip is %q, %v", path, plain, err)
				}
			}
			s.Do("HEAD", path, nil).Expect(200, "").ExpectHeader("Etag", "")
			expectField(t, lastRequest(t, s, path), "Surrogate-Capability", esi.Capability)
		}
		s.Get("/shared").ExpectCache("hit")
		s.Origin.ExpectCount("/f", 1)
	})
}

func TestHTMLWithoutMarkupIsServedAsEver(t *testing.T) {
	scenario.EachRoute(t, withESI, func(_ *testing.T, s *scenario.Scenario) {
		for path, cacheControl := range map[string]string{"/shared": "max-age=60", "/own": "private"} {
			s.Origin.Handle(path, likeAFile("plain", cacheControl))
			for range 3 {
				s.Get(path).Expect(200, "plain").ExpectHeader("Etag", `"shell"`).ExpectHeader("Cache-Control", cacheControl)
				s.Get(path, `If-None-Match: "shell"`, "Accept: text/html").Expect(304, "")
			}
		}
	})
}

func TestMarkupIsTextUnlessTheSiteOptsIn(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Reply("/", included("/f"), asHTML, forMinute, `Surrogate-Control: content="ESI/1.0"`)
	s.Get("/").Expect(200, included("/f"))
	expectField(t, lastRequest(t, s, "/"), "Surrogate-Capability", "")
}

func TestFragmentsHaveTheirOwnPrivacyAndPurges(t *testing.T) {
	s := scenario.Start(t, withESI)
	s.Origin.Reply("/shared", included("/menu"), asHTML, forMinute)
	s.Origin.Reply("/mixed", included("/menu")+included("/who"), asHTML, forMinute, "CDN-Cache-Control: max-age=60")
	s.Origin.Reply("/varied", included("/by-cookie"), asHTML, forMinute)
	s.Origin.Reply("/by-cookie", "yours", forMinute, "Vary: Cookie")
	s.Origin.Handle("/menu", okWith("old ", forMinute, "xkey: menu"), okWith("new ", forMinute))
	s.Origin.Handle("/who", func(w http.ResponseWriter, r *http.Request) {
		okWith(r.Header.Get("Cookie"), "Cache-Control: private", "Set-Cookie: seen=1")(w, r)
	})
	for _, cookie := range []string{"user=a", "user=b", "user=b", "user=b"} {
		s.Get("/mixed", "Cookie: "+cookie).Expect(200, "old "+cookie).
			ExpectHeader("Cache-Control", esi.Private).ExpectHeader("CDN-Cache-Control", "").ExpectHeader("Set-Cookie", "")
		s.Get("/varied", "Cookie: "+cookie).Expect(200, "yours").ExpectHeader("Cache-Control", esi.Private)
		s.Get("/shared")
		s.AwaitNoFills()
	}
	s.Get("/shared").Expect(200, "old ").ExpectHeader("Cache-Control", esi.Shared)
	purgeAll(t, s, purgeOf(api.PurgeKind_PURGE_KIND_TAG, "menu"))
	s.Get("/shared").Expect(200, "new ").ExpectCache("hit")
	s.Origin.ExpectCount("/menu", 2)
	if got := s.Metric("covey_requests_total", "from=client"); got != 14 {
		t.Errorf("%v requests are counted as clients'", got)
	}
}

func TestAPageStreamsWhileItsFragmentsAreFetchedTogether(t *testing.T) {
	scenario.EachRoute(t, withESI, func(_ *testing.T, s *scenario.Scenario) {
		first, second := s.Barrier(), s.Barrier()
		s.Origin.Reply("/", "a"+included("/1")+"b"+included("/2")+"c", asHTML, forMinute)
		s.Origin.Handle("/1", scenario.After(first, okWith("1")))
		s.Origin.Handle("/2", scenario.After(second, okWith("2")))
		call := s.Go("/").ExpectNext("a")
		second.AwaitArrivals(1)
		first.Open()
		call.ExpectNext("1b")
		second.Open()
		call.Finish().Expect(200, "a1b2c")
	})
}

func TestAFailedIncludeIsCoveredOrBreaksThePage(t *testing.T) {
	scenario.EachRoute(t, withESI, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/spare", "spare")
		s.Origin.Handle("/dies", func(w http.ResponseWriter, r *http.Request) {
			scenario.Begin(w, "half")
			scenario.Die(w, r)
		})
		s.Origin.Reply("/covered", `<esi:include src="/none" alt="/spare"/>,<esi:include src="/dies" onerror="continue"/>.`, asHTML)
		s.Origin.Reply("/bare", "a"+included("/none"), asHTML)
		s.Origin.Reply("/loop", included("/loop"), asHTML, forMinute)
		s.Origin.Reply("/many", strings.Repeat(included("/spare"), esi.MaxIncludes+1), asHTML, forMinute)
		s.Get("/covered").Expect(200, "spare,.")
		s.Get("/bare").ExpectBroken()
		for range 2 {
			s.Get("/loop").ExpectBroken()
			s.Get("/many").ExpectStatus(502)
		}
	})
}

func TestIncludesStayWithinTheSitesAndKeepCredentialsAtHome(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{scenario.Host, "alias.test"}, cfg.Origin...).ESI = true
		cfg.AddSite([]string{"other.test"}, cfg.Origin...)
	}})
	s.Origin.Handle("/f", func(w http.ResponseWriter, r *http.Request) {
		okWith("["+r.Host+" "+r.Header.Get("X-Forwarded-Proto")+" "+r.Header.Get("Cookie")+r.Header.Get("Authorization")+"]")(w, r)
	})
	s.Origin.Reply("/", included("http://alias.test/f")+included("http://other.test/f")+
		`<esi:include src="http://unlisted.test/f" onerror="continue"/>`, asHTML)
	s.Via(s.Edge(0), scenario.HTTP2).Get("/", "Cookie: a=1", "Authorization: b").Expect(200, "[alias.test https a=1b][other.test https ]")
}

func TestFragmentsJoinTheirPage(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: withESI.Configure})
	s.Origin.Reply("/", included("/f")+"<!--esi "+included("/g")+"-->", asHTML, forMinute)
	s.Origin.Reply("/f", "f", forMinute)
	s.Origin.Reply("/g", "g", forMinute)
	s.Get("/", "Sec-Fetch-Dest: document").Expect(200, "f g")
	for _, fragment := range []string{"/f", "/g"} {
		s.Await(fragment+" is in the page's list", func() bool {
			out, err := s.Edge(0).Explain(t.Context(), &api.ExplainRequest{Url: s.URL(fragment)})
			return err == nil && len(out.Pages) == 1 && out.Pages[0].Id == placement.ID(scenario.Host+"/")
		})
	}
}

func TestAnIncludeIsGuardedAsTheClientWouldBe(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.ESI, cfg.TrustedProxies = true, loopback
		cfg.Routes = []config.Route{{Path: []string{"/staff"}, Allow: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}}}
	}})
	s.Origin.Reply("/", `a<esi:include src="/staff" onerror="continue"/>`, asHTML, forMinute)
	s.Origin.Reply("/staff", " secret", forMinute)
	for range 4 {
		s.Get("/", "X-Forwarded-For: 192.0.2.1").Expect(200, "a secret").ExpectHeader("Cache-Control", esi.Private)
		s.AwaitNoFills()
		s.Get("/", "X-Forwarded-For: 192.0.2.2").Expect(200, "a")
	}
}

func TestAPageAndItsFragmentsSpendARateLimitOnceEach(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.ESI, cfg.Routes = true, []config.Route{{RateLimit: config.Rate{Count: 11, Per: time.Hour}}}
	}})
	optional := `<esi:include src="/f" onerror="continue"/>`
	s.Origin.Reply("/", "a"+optional+optional, asHTML, forMinute)
	s.Origin.Reply("/f", "F", forMinute)
	s.Get("/").Expect(200, "aFF")
	s.AwaitNoFills()
	for range 2 {
		s.Get("/").Expect(200, "aFF").ExpectHeader("Cache-Control", esi.Shared)
	}
	s.Get("/").Expect(200, "aF")
	s.Get("/").ExpectStatus(http.StatusTooManyRequests)
}

func TestARuleDecidesWhetherAFragmentIsParsedOnAHitAsOnAMiss(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		untyped, typed := config.NewRule("/untyped"), config.NewRule("/typed")
		untyped.RemoveHeaders, typed.SetHeaders = []string{"Content-Type"}, map[string]string{"Content-Type": "text/html; charset=utf-8"}
		cfg.ESI, cfg.Rules = true, []config.Rule{untyped, typed}
	}})
	const markup = "a<esi:remove>b</esi:remove>"
	for fragment, want := range map[string]string{"/untyped": markup, "/typed": "a"} {
		s.Origin.Reply(fragment, markup, asHTML, forMinute)
		s.Origin.Reply("/with"+fragment, included(fragment), asHTML, forMinute)
		for range 3 {
			s.Get("/with"+fragment).Expect(200, want)
			s.AwaitNoFills()
		}
	}
	s.Get("/with/typed").ExpectHeader("Cache-Control", esi.Shared)
}

func TestAnIncludesURLIsReadAsXML(t *testing.T) {
	s := scenario.Start(t, withESI)
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { okWith(r.RequestURI, noStore)(w, r) })
	for written, meant := range map[string]string{
		"/o&#x27;neil": "/o'neil", "/f?a=1&#038;b=2&amp;c": "/f?a=1&b=2&c", "&#x2F;f&#X3f;a&#61;1": "/f?a=1", "/&#233;": "/%C3%A9",
		"/f?a=1&copy=2&lt": "/f?a=1&copy=2&lt", "/f?a&amp;amp;": "/f?a&amp;",
	} {
		s.Origin.Reply("/", included(written), asHTML, noStore)
		s.Get("/").Expect(200, meant)
	}
}

func TestPagesAreServedWhileDownloadsHoldTheBuffers(t *testing.T) {
	t.Parallel()
	const memory = 4 << 20
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.ESI, cfg.Memory = true, memory }})
	stalled := s.Barrier()
	for i, size := 0, memory/16; size >= 4<<10; i++ {
		path, body := fmt.Sprint("/download/", i), noise(size)
		s.Origin.Handle(path, inTwoParts(stalled, body[:size-1], body[size-1:], fresh, lengthOf(body)))
		if !s.Go(path).ExpectNext(body[:size/2]).Head().HasCache("stored") {
			size /= 2
		}
	}
	// The first is small enough for the memory that is set aside, and the others are not.
	small, large := strings.Repeat("text ", 4<<10), strings.Repeat("text ", memory/16)
	s.Origin.Reply("/f", "F", noStore)
	s.Origin.Reply("/announced", small+included("/f"), asHTML, noStore, `Surrogate-Control: content="ESI/1.0"`)
	s.Origin.Reply("/plain", large, asHTML, noStore)
	s.Origin.Reply("/late", large+included("/f")+"end", asHTML, noStore)
	s.Origin.Reply("/coded", gzipped(noise(memory/16)+included("/f")), asHTML, noStore, "Content-Encoding: gzip")
	for _, protocol := range scenario.Protocols {
		c := s.Via(s.Edge(0), protocol)
		c.Get("/announced").Expect(200, small+"F")
		c.Get("/plain").Expect(200, large).ExpectHeader("Cache-Control", esi.Private)
		c.Get("/coded", "Accept-Encoding: gzip").Expect(200, noise(memory/16)+"F")
		c.Get("/late").Expect(200, large+"Fend")
	}
}
