package shield_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/routes"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// A world is costly to start, so the cases that leave it whole share one. Each has paths of its own.

func TestThreeRegionsShareAShield(t *testing.T) {
	w := start(t, 2, nil, "ap")
	theWorldMakesOneOriginRequest(w) // It reads counters, so it comes first.
	aPrivateResponseReachesOnlyItsClient(w)
	tagsCrossTheLinkAndReachNoClient(w)
	theWorldRevalidatesOnce(w)
	aFetchThatAPurgeOvertakesIsStoredNowhere(w)
}

func TestEveryFormOfABodyComesThroughTheShield(t *testing.T) {
	w := start(t, 2, func(cfg *config.Config) {
		cfg.SliceSize = 64 << 10
		cfg.Rules = []config.Rule{{Path: []string{"/keyed"}, KeyCookies: []string{"currency"}, IgnoreQuery: []string{"utm"}}}
	})
	codingsVariantsAndKeysAreAsInOneCluster(w)
	rangesAndSlicesComeThroughTheShield(w)
}

func TestAShieldChangesNothingOfWhatIsStoredOrForHowLong(t *testing.T) {
	w := start(t, 1, func(cfg *config.Config) {
		cfg.Rules = []config.Rule{
			{Path: []string{"/ruled"}, TTL: time.Hour},
			{Path: []string{"/brief-in-browsers"}, BrowserTTL: new(time.Duration(0))},
			{Path: []string{"/unstated"}, DefaultTTL: time.Hour},
			{Path: []string{"/admin"}, Bypass: true},
		}
		if cfg.Region == "eu" {
			cfg.Rules = append(cfg.Rules, config.Rule{Path: []string{"/renewed"}, Refresh: config.RefreshDecay, DecayRate: 1, DecayThreshold: 0.85})
		}
	})
	agesAndLifetimesAreAsInOneCluster(w)
	aShieldRevalidatesBeforeItPassesOnAStaleCopy(w)
	oddResponsesCrossAsTheyAre(w)
	aRenewalGetsANewerCopyThanItHas(w)
	whatCannotBeCachedGoesStraightToTheOrigin(w) // It scripts every path, so it comes last.
}

func theWorldMakesOneOriginRequest(w world) {
	held := w.us.Barrier()
	w.Origin.Handle("/crowded", scenario.After(held, ok("body", fresh)))
	var calls []*scenario.Call
	for _, client := range w.clients("us", "eu", "ap") {
		calls = append(calls, client.Go("/crowded"))
	}
	w.us.AwaitWaiters(3) // One of its own, and one from each other region.
	held.Open()
	for _, r := range scenario.FinishAll(calls...) {
		r.Expect(200, "body")
	}
	w.Origin.ExpectCount("/crowded", 1)

	w.Origin.Reply("/a", "body", fresh, "Cache-Status: origin; hit")
	w.expectShield(w.eu.Get("/a").Expect(200, "body"), "miss")
	ap := w.In("ap")
	w.expectShield(ap.Get("/a").Expect(200, "body").ExpectCache("hit"), "hit")
	// The shield's part is not stored, and the origin's is.
	holder := ap.Holder("/a")
	if got := ap.Via(holder, scenario.HTTP1).Get("/a").Header.Get("Cache-Status"); !strings.HasPrefix(got, "origin; hit, covey/"+holder.ID()+"; hit") || strings.Count(got, ",") != 1 {
		w.t.Errorf("a later hit has Cache-Status %q", got)
	}
	w.Origin.ExpectCount("/a", 1)
	if hits, bytes := ap.Metric("covey_shield_fetches_total", "outcome=hit"), ap.Metric("covey_shield_bytes_total"); hits != 1 || bytes < 8 {
		w.t.Errorf("counted %v hits and %v bytes", hits, bytes)
	}
	if w.us.Metric("covey_requests_total", "from=region") == 0 {
		w.t.Error("the shield has counted no request of another region")
	}
}

func tagsCrossTheLinkAndReachNoClient(w world) {
	for i := range 6 {
		path, tag := fmt.Sprint("/", i), fmt.Sprint("50% off ", i)
		w.Origin.Handle(path, ok("old", fresh, "Cache-Tag: other, "+tag), ok("new", fresh))
		if i%2 == 0 {
			w.us.Get(path)
		}
		for _, client := range w.clients("eu") {
			for name := range client.Get(path).Expect(200, "old").Header {
				if strings.HasPrefix(name, "Covey-") || name == "Cache-Tag" {
					w.t.Errorf("a client got %s", name)
				}
			}
		}
		w.purge(byTag(tag))
		for _, client := range w.clients("eu", "us") {
			client.Get(path).Expect(200, "new")
		}
	}
}

func agesAndLifetimesAreAsInOneCluster(w world) {
	w.Origin.Reply("/aged", "body", fresh, "Age: 1000")
	w.Origin.Reply("/ruled", "body", "Cache-Control: max-age=0", "Age: 1000")
	w.Origin.Reply("/brief-in-browsers", "body", fresh, "Age: 1000")
	w.Origin.Reply("/unstated", "body", asHTML, "Age: 1000")
	for _, path := range []string{"/aged", "/ruled", "/brief-in-browsers", "/unstated"} {
		near := w.us.Get(path)
		// A copy that the shield has for all is stored for all, whatever cookies the first to ask has.
		w.eu.Get(path, "Cookie: seen=1")
		far := w.eu.Get(path).ExpectCache("hit").ExpectHeader("Cache-Control", near.Header.Get("Cache-Control"))
		var ttl int
		_, stated, _ := strings.Cut(far.Header.Get("Cache-Status"), "ttl=")
		_, _ = fmt.Sscan(stated, &ttl)
		if age, _ := strconv.Atoi(far.Header.Get("Age")); len(far.Edges()) != 1 || age < 1000 || age > 1100 || age+ttl != 3599 {
			w.t.Errorf("%s has Age %d and Cache-Status %q", path, age, far.Header.Get("Cache-Status"))
		}
		w.Origin.ExpectCount(path, 1)
	}
}

func codingsVariantsAndKeysAreAsInOneCluster(w world) {
	text := strings.Repeat("Partridges fly low. ", 100)
	w.Origin.Reply("/text", text, fresh, asHTML, `Etag: "1"`)
	w.us.Get("/text")
	w.us.Get("/text", "Accept-Encoding: gzip").ExpectHeader("Etag", `W/"1"`)
	coded := w.eu.Get("/text", "Accept-Encoding: gzip").ExpectHeader("Content-Encoding", "gzip")
	if r, err := gzip.NewReader(strings.NewReader(coded.Body)); err != nil {
		w.t.Error(err)
	} else if plain, _ := io.ReadAll(r); string(plain) != text {
		w.t.Errorf("it decodes to %q", plain)
	}
	w.eu.Get("/text").Expect(200, text).ExpectHeader("Etag", `"1"`).ExpectHeader("Vary", "Accept-Encoding")
	w.Origin.ExpectCount("/text", 1)

	echo := func(field string, fields ...string) http.HandlerFunc {
		return func(out http.ResponseWriter, r *http.Request) { ok(r.Header.Get(field), fields...)(out, r) }
	}
	w.Origin.Handle("/varied", echo("Accept-Language", fresh, "Vary: Accept-Language, X-Forwarded-Proto, Via"))
	w.Origin.Handle("/keyed", echo("Cookie", fresh))
	for i, client := range w.clients("eu", "us") {
		for _, value := range []string{"fr", "caf\xe9"} {
			client.Get("/varied", "Accept-Language: "+value).Expect(200, value)
			client.Get(fmt.Sprint("/keyed?utm=", i), "Cookie: currency="+value).Expect(200, "currency="+value)
		}
	}
	w.Origin.ExpectCount("/varied", 2)
	w.Origin.ExpectCount("/keyed", 2)
}

func rangesAndSlicesComeThroughTheShield(w world) {
	var long strings.Builder
	for i := 0; long.Len() < 1<<20; i++ {
		fmt.Fprintln(&long, i)
	}
	for path, body := range map[string]string{"/film": long.String(), "/clip": long.String()[:5000]} {
		w.Origin.Handle(path, file(body, fresh, `Etag: "1"`, "Content-Type: video/mp4", "Surrogate-Key: films"))
		w.eu.Get(path, "Range: bytes=4000-4009").Expect(206, body[4000:4010])
		w.eu.Get(path).Expect(200, body)
		w.settle()
		asked := w.Origin.Count(path)
		for _, client := range w.clients("us", "eu") {
			client.Get(path, "Range: bytes=-10").Expect(206, body[len(body)-10:])
			client.Get(path).Expect(200, body)
		}
		w.Origin.ExpectCount(path, asked)
		w.Origin.Handle(path, file("new"+body, fresh, `Etag: "2"`, "Content-Type: video/mp4"))
		w.purge(byTag("films"))
		w.eu.Get(path, "Range: bytes=0-2").Expect(206, "new")
		w.eu.Get(path).Expect(200, "new"+body)
	}
}

func theWorldRevalidatesOnce(w world) {
	fields := []string{fresh, `Etag: "1"`, "Surrogate-Key: a"}
	w.Origin.Handle("/confirmed", ok("old", fields...), scenario.Respond(304, "", fresh, `Etag: "1"`), ok("new", fresh, `Etag: "2"`))
	everywhere := func(want string) {
		for _, client := range w.clients("eu", "ap", "us") {
			client.Get("/confirmed").Expect(200, want)
		}
	}
	everywhere("old")
	soft := byTag("a")
	soft.Soft = true
	w.purge(soft)
	w.expectShield(w.eu.Get("/confirmed").Expect(200, "old"), "revalidated")
	everywhere("old")
	w.Origin.ExpectCount("/confirmed", 2)
	w.purge(soft) // The copies that were confirmed still have their tag.
	everywhere("new")
	w.Origin.ExpectCount("/confirmed", 3)
}

func aShieldRevalidatesBeforeItPassesOnAStaleCopy(w world) {
	w.Origin.Handle("/a", ok("old", fresh+", stale-while-revalidate=600", "Surrogate-Key: a"), ok("new", fresh))
	w.us.Get("/a")
	soft := byTag("a")
	soft.Soft = true
	w.purge(soft)
	w.eu.Get("/a").Expect(200, "new")
}

func aRenewalGetsANewerCopyThanItHas(w world) {
	w.Origin.Handle("/renewed", ok("old", fresh), ok("new", fresh))
	w.eu.Await("the copy is renewed", func() bool { return w.eu.Get("/renewed").Body == "new" })
}

func TestAPageIsAssembledWhereItsClientIs(t *testing.T) {
	w := start(t, 2, func(cfg *config.Config) { cfg.ESI = true })
	w.Origin.Reply("/", `Hello <esi:include src="/name"/>`, fresh, asHTML, `Surrogate-Control: content="ESI/1.0"`)
	w.Origin.Handle("/name", func(out http.ResponseWriter, r *http.Request) {
		ok(r.Header.Get("Cookie"), "Cache-Control: private")(out, r)
	})
	for i, client := range w.clients("eu", "us", "eu") {
		client.Get("/", fmt.Sprint("Cookie: user=", i)).Expect(200, fmt.Sprint("Hello user=", i)).ExpectHeader("Surrogate-Control", "")
	}
	w.Origin.ExpectCount("/", 1)
}

func TestGuardsApplyOnceAndTheOriginSeesTheClient(t *testing.T) {
	const key = "a key for signing URLs"
	keyFile := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(keyFile, []byte(key), 0o600); err != nil {
		t.Fatal(err)
	}
	w := start(t, 2, func(cfg *config.Config) {
		cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
		cfg.Routes = []config.Route{
			{Path: []string{"/limited/*"}, RateLimit: config.Rate{Count: 2, Per: time.Hour}},
			{Path: []string{"/staff"}, Allow: config.Networks{netip.MustParsePrefix("10.0.0.0/8")}},
			{Path: []string{"/paid"}, SignedWith: []string{keyFile}},
		}
	})
	w.Origin.Handle("*", ok("body", fresh))
	for i, client := range w.clients("eu", "us") { // The other region's fetches have spent nothing of the shield's limits.
		client.Get(fmt.Sprint("/limited/a", i)).Expect(200, "body")
		client.Get(fmt.Sprint("/limited/b", i)).Expect(200, "body")
		client.Get("/limited/c").ExpectStatus(429)
	}
	link, err := routes.ParseLink(w.eu.URL("/paid"))
	if err != nil {
		t.Fatal(err)
	}
	w.expectShield(w.eu.Get(strings.TrimPrefix(link.Sign(key, time.Now().Add(time.Hour)), w.eu.URL(""))).Expect(200, "body"), "miss")
	w.expectShield(w.eu.Get("/staff", "X-Forwarded-For: 10.1.2.3", "X-Forwarded-Proto: https").Expect(200, "body"), "miss")
	got := w.Origin.Requests("/staff")[0].Header
	for name, want := range map[string]string{"X-Forwarded-For": "10.1.2.3", "X-Forwarded-Proto": "https", "X-Forwarded-Host": scenario.Host, "Via": "1.1 covey", "Covey-Terms": ""} {
		if value := strings.Join(got.Values(name), ", "); value != want {
			t.Errorf("the origin got %s: %q, want %q", name, value, want)
		}
	}

	// The fields that edges say to each other mean nothing from a client.
	posing := []string{"Covey-Terms: CgA", "Covey-Client: 10.1.2.3", "Covey-Scheme: https"}
	w.Origin.Reply("/tagged", "body", fresh, "Surrogate-Key: secret")
	for _, client := range w.clients("us", "eu") {
		client.Get("/staff", posing...).ExpectStatus(403)
		client.Get("/paid", posing...).ExpectStatus(403)
		client.Get("/tagged", posing...).Expect(200, "body").ExpectHeader("Covey-Tags", "").ExpectHeader("Covey-Age", "")
	}
}

func whatCannotBeCachedGoesStraightToTheOrigin(w world) {
	w.Origin.Handle("*", ok("body", "Cache-Control: no-store", "Surrogate-Key: a"))
	w.expectShield(w.eu.Get("/search", navigating).Expect(200, "body").ExpectHeader("Surrogate-Key", ""), "pass")
	w.expectShield(w.eu.Get("/search", navigating).Expect(200, "body"), "")
	w.expectShield(w.eu.Get("/admin").Expect(200, "body"), "")
	w.expectShield(w.eu.Do(http.MethodPost, "/form", strings.NewReader("a")).Expect(200, "body"), "")
	w.Origin.ExpectCount("/search", 2)
}

func aPrivateResponseReachesOnlyItsClient(w world) {
	for path, field := range map[string]string{"/private": "Cache-Control: private, max-age=60", "/greeting": "Set-Cookie: seen=1"} {
		w.settle()
		held := w.us.Barrier()
		w.Origin.Handle(path, scenario.After(held, func(out http.ResponseWriter, r *http.Request) {
			ok(r.Header.Get("Cookie"), field, "Expires: Fri, 01 Jan 2100 00:00:00 GMT")(out, r)
		}))
		var calls []*scenario.Call
		for i, client := range w.clients("eu", "ap", "us") {
			calls = append(calls, client.Go(path, fmt.Sprint("Cookie: user=", i), "Sec-Fetch-Dest: image"))
		}
		w.us.AwaitWaiters(3)
		held.Open()
		for i, r := range scenario.FinishAll(calls...) {
			r.Expect(200, fmt.Sprint("user=", i))
		}
		for _, client := range w.clients("eu", "ap", "us") {
			client.Get(path).Expect(200, "")
		}
	}
}

func oddResponsesCrossAsTheyAre(w world) {
	w.Origin.Handle("/trailed", func(out http.ResponseWriter, _ *http.Request) {
		out.Header().Set("Link", "</a.css>; rel=preload")
		out.WriteHeader(http.StatusEarlyHints)
		scenario.Begin(out, "body", fresh, "Trailer: Checksum")
		out.Header().Set("Checksum", "1")
	})
	r := w.expectShield(w.eu.Get("/trailed").Expect(200, "body"), "pass")
	if r.Trailer.Get("Checksum") != "1" || len(r.Interim) != 1 || r.Interim[0].Status != http.StatusEarlyHints {
		w.t.Errorf("got the trailer %v after %v", r.Trailer, r.Interim)
	}
	w.Origin.Handle("/unframed", func(out http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(out).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+fresh+"\r\n\r\nbody")
			conn.Close()
		}
	})
	w.Origin.Handle("/chunked", func(out http.ResponseWriter, _ *http.Request) { scenario.Begin(out, "body", fresh) })
	w.Origin.Reply("/empty", "", fresh)
	for range 2 {
		w.eu.Get("/unframed").Expect(200, "body")
		w.eu.Get("/chunked").Expect(200, "body")
		w.eu.Get("/empty").Expect(200, "")
		w.eu.Get("//odd%2Fpath?a=|").ExpectStatus(404)
	}
	w.Origin.ExpectCount("/unframed", 2)
	w.Origin.ExpectCount("/chunked", 1)
	w.Origin.ExpectCount("/empty", 1)
	if got := w.Origin.Requests("//odd/path"); len(got) == 0 || got[0].Target != "//odd%2Fpath?a=|" {
		w.t.Errorf("the origin got %v", got)
	}
}
