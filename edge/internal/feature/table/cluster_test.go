package table_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestAnswersNewQueriesAndAppliesWrites(t *testing.T) {
	scenario.EachRoute(t, withRules(0, tableRule("/v1/*")), func(t *testing.T, s *scenario.Scenario) {
		serveItems(s, 5)
		s.Get(row(2)).Expect(http.StatusOK, named(2, "old")).ExpectCache("fwd=uri-miss", "stored", "detail=table")
		loading := s.Origin.Count(itemsPath)
		s.Get(itemsPath+"?select=id&order=id.desc&id=lt.5", "Range: 1-1", "Prefer: count=exact").
			Expect(http.StatusPartialContent, `[{"id":3}]`).ExpectCache("hit", "detail=table").
			ExpectHeader("Content-Range", "1-1/4").ExpectHeader("Content-Location", "/items?id=lt.5&order=id.desc&select=id")
		s.Do(http.MethodHead, itemsPath, nil, "Prefer: count=exact").Expect(http.StatusOK, "").ExpectHeader("Content-Range", "0-4/5")
		s.Get(row(1), "Accept: application/vnd.pgrst.object+json").Expect(http.StatusOK, `{"id":1,"name":"old"}`)

		rename(s.Client, 2, "new").Finish().Expect(http.StatusNoContent, "")
		s.Get(row(2)).Expect(http.StatusOK, named(2, "new")).ExpectCache("hit")
		s.Do(http.MethodPatch, row(2)+"&select=n:name", strings.NewReader(`{"name":"newer"}`), "Prefer: return=representation").
			Expect(http.StatusOK, `[{"n":"newer"}]`)
		s.Get(row(2)).Expect(http.StatusOK, named(2, "newer")).ExpectCache("hit")
		s.Origin.ExpectCount(itemsPath, loading+2)

		for range 2 {
			expectPassed(t, s.Get(row(2)+"&select=*,shops(*)"))
			expectPassed(t, s.Get(itemsPath+"?order=name"))
			expectPassed(t, s.Get(row(2), "Authorization: Bearer mine"))
		}
	})
}

func TestTheDescriptionHasAKeyOfItsOwn(t *testing.T) {
	rule := tableRule("/v1/*")
	rule.PublicCredentials, rule.TableKeyFile = []string{"public"}, filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(rule.TableKeyFile, []byte("secret\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	scenario.EachRoute(t, withRules(0, rule), func(t *testing.T, s *scenario.Scenario) {
		serveItems(s, 2)
		s.Get(row(1), "apikey: public").Expect(http.StatusOK, named(1, "old")).ExpectCache("detail=table")
		s.Get("/v1/rpc/erase/items", "apikey: public")
		for path, want := range map[string]string{"/v1/": "secretBearer secret", itemsPath: "public", "/v1/rpc/erase/": "public"} {
			requests := s.Origin.Requests(path)
			if len(requests) == 0 {
				t.Errorf("%s was not asked for", path)
			}
			for _, r := range requests {
				if got := r.Header.Get("Apikey") + r.Header.Get("Authorization"); got != want {
					t.Errorf("%s was asked for with %q, want %q", path, got, want)
				}
			}
		}
	})
}

func TestLoadsOnceForTheClusterThroughARowCap(t *testing.T) {
	s := scenario.Start(t, withRules(3, tableRule(itemsPath)))
	a := serveItems(s, 7)
	a.rowCap = 3
	held := a.hold(s, "order=id")
	var calls []*scenario.Call
	for i := range 6 {
		calls = append(calls, s.Via(s.Edge(i%3), scenario.HTTP1).Go(row(i+1)))
	}
	held.AwaitArrivals(1)
	held.Open()
	for i, call := range calls {
		call.Finish().Expect(http.StatusOK, named(i+1, "old")).ExpectCache("detail=table")
	}
	s.Get(itemsPath+"?select=id&order=id.desc").ExpectHeader("Content-Range", "0-2/*")
	s.Origin.ExpectCount("/v1/", 1)
	s.Origin.ExpectCount(itemsPath, 1+3) // The question of its size, and the pages.
}

func TestOverlappingWritesAreAppliedOnlyToDifferentRows(t *testing.T) {
	s := scenario.Start(t, withRules(3, tableRule(itemsPath)))
	a := serveItems(s, 2)
	for _, second := range []int{2, 1} {
		s.Get(row(1))
		held := a.hold(s, "PATCH")
		slow := rename(s.Via(s.Edge(1), scenario.HTTP1), 1, "first")
		held.AwaitArrivals(1)
		rename(s.Via(s.Edge(2), scenario.HTTP1), second, "second").Finish()
		held.Open()
		slow.Finish()
		expectEverywhere(t, s, second, "second", second == 2)
	}
}

func TestHangingUpOnARefusedWriteLeavesTheTable(t *testing.T) {
	s := scenario.Start(t, withRules(0, tableRule(itemsPath)))
	a, held := serveItems(s, 2), s.Barrier()
	s.Origin.Handle(itemsPath, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			a.ServeHTTP(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		held.Wait()
		select { // Nothing shows that the edge has noticed the hang-up, unless it passes that on.
		case <-r.Context().Done():
		case <-time.After(400 * time.Millisecond):
			w.WriteHeader(http.StatusMethodNotAllowed)
		}
	})
	s.Get(row(1))
	conn, err := net.Dial("tcp", s.Edge(0).Addrs().HTTP)
	if err != nil {
		t.Fatal(err)
	}
	const body = `{"name":"new"}`
	fmt.Fprintf(conn, "PATCH %s HTTP/1.1\r\nHost: site.test\r\nContent-Length: %d\r\n\r\n%s", row(1), len(body), body)
	held.AwaitArrivals(1)
	conn.Close()
	held.Open()
	s.Await("the write has ended", func() bool { return s.Metric("covey_requests_total") == 2 })
	s.Get(row(1)).Expect(http.StatusOK, named(1, "old")).ExpectCache("hit")
}

func TestWriteDuringALoad(t *testing.T) {
	for name, fields := range map[string][]string{"applied": nil, "dropping": {"Authorization: Bearer mine"}} {
		t.Run(name, func(t *testing.T) {
			s := scenario.Start(t, withRules(2, tableRule(itemsPath)))
			held := serveItems(s, 2).hold(s, "order=id")
			early := s.Go(row(1))
			held.AwaitArrivals(1)
			rename(s.Via(s.Edge(1), scenario.HTTP1), 1, "new", fields...).Finish().ExpectStatus(http.StatusNoContent)
			held.Open()
			early.Finish().Expect(http.StatusOK, named(1, "new"))
			expectEverywhere(t, s, 1, "new", fields == nil)
		})
	}
}

func TestWritesThatDropTheTable(t *testing.T) {
	function := config.NewRule("/v1/rpc/*")
	function.DependentURLs, function.UpdateOnWrite, function.UpdateProbability = []string{itemsPath}, true, 1
	s := scenario.Start(t, withRules(2, function, tableRule("/v1/*")))
	a := serveItems(s, 2)
	s.Origin.Reply("/v1/rpc/rename", "")
	expectEverywhere(t, s, 1, "old", false)
	huge := strings.Repeat("x", 100_000)
	for name, write := range map[string]func(){
		"private":  func() { rename(s.Client, 1, "private", "Cookie: session=1").Finish() },
		"schema":   func() { rename(s.Client, 1, "schema", "Content-Profile: other").Finish() },
		"rollback": func() { rename(s.Client, 1, "rollback", "Prefer: tx=rollback").Finish() },
		huge:       func() { rename(s.Client, 1, huge).Finish().ExpectStatus(http.StatusNoContent) },
		"spelling": func() {
			s.Do(http.MethodPatch, "/v1/%69tems?id=eq.1&limit=1", strings.NewReader(`{"name":"spelling"}`))
		},
		"function": func() {
			a.change(func() { a.names[1] = "function" })
			s.Do(http.MethodPost, "/v1/rpc/rename", nil)
		},
	} {
		write()
		expectEverywhere(t, s, 1, name, false)
	}
}

func TestAWriteThatMayReturnTooFewRowsDropsTheTable(t *testing.T) {
	s := scenario.Start(t, withRules(2, tableRule(itemsPath)))
	a := serveItems(s, 2)
	expectEverywhere(t, s, 1, "old", false)
	for name, c := range map[string]struct{ method, query, body, field, counted string }{
		"or":      {http.MethodPatch, "?or=(name.eq.old,id.eq.9)", `{"name":"or"}`, "Dnt: 1", "*/*"},
		"not and": {http.MethodPatch, "?id=eq.1&not.and=(name.eq.a,id.eq.9)", `{"name":"not and"}`, "Dnt: 1", "*/*"},
		"range":   {http.MethodPatch, "?id=gt.0", `{"name":"range"}`, "Range: 5-6", "*/*"},
		"counted": {http.MethodPatch, "?id=eq.1", `{"name":"counted"}`, "Dnt: 1", "0-0/*"},
		"given":   {http.MethodPost, "", `[{"id":1,"name":"given"}]`, "Prefer: resolution=merge-duplicates", "*/*"},
	} {
		s.Origin.Handle(itemsPath, scenario.Respond(http.StatusOK, "[]", "Content-Type: application/json", "Content-Range: "+c.counted), a.ServeHTTP)
		a.change(func() { a.names[1] = name })
		s.Do(c.method, itemsPath+c.query, strings.NewReader(c.body), c.field)
		expectEverywhere(t, s, 1, name, false)
	}
}

func TestPurgesDropAnUpdatedTable(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
		cfg.Rules, cfg.DataDir = []config.Rule{tableRule(itemsPath)}, t.TempDir()
	}})
	a := serveItems(s, 2)
	a.fields.Set("Surrogate-Key", "stock")
	s.Get(row(1)).ExpectHeader("Surrogate-Key", "")
	for _, p := range []*api.Purge{
		{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL(itemsPath))},
		{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL(row(2))), Soft: true},
		{Kind: api.PurgeKind_PURGE_KIND_PREFIX, Value: []byte(s.URL("/v1/")), Refresh: true},
		{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte("stock")},
	} {
		rename(s.Client, 1, "written").Finish()
		expectEverywhere(t, s, 1, "written", true)
		a.change(func() { a.names[1] = "behind our back" })
		if _, err := s.Edge(0).Purge(t.Context(), &api.PurgeRequest{Purges: []*api.Purge{p}}); err != nil {
			t.Fatal(err)
		}
		expectEverywhere(t, s, 1, "behind our back", false)
	}
	if written := s.Metric("covey_disk_writes_total"); written > 0 {
		t.Errorf("%v versions of the table were written to disk", written)
	}
}

func TestGrownTableIsLoadedAgainToLearnTheCap(t *testing.T) {
	s := scenario.Start(t, withRules(1, tableRule(itemsPath)))
	serveItems(s, 2).rowCap = 2
	s.Get(itemsPath)
	rename(s.Client, 3, "new").Finish()
	expectEverywhere(t, s, 3, "new", true)
	s.Get(itemsPath+"?order=id").ExpectHeader("Content-Range", "0-1/*").ExpectCache("stored", "detail=table")
}

func explain(t *testing.T, s *scenario.Scenario, target, want string) {
	t.Helper()
	if got, err := s.Edge(0).Explain(t.Context(), &api.ExplainRequest{Url: s.URL(target)}); !strings.Contains(got.GetReason(), want) {
		t.Errorf("explain %s: got %q, %v; want %q", target, got.GetReason(), err, want)
	}
}

func TestTableThatCannotBeHeldIsPassedThroughAndLeftAlone(t *testing.T) {
	for reason, spoil := range map[string]func(*scenario.Scenario, *itemsAPI){
		"table_max_size": func(_ *scenario.Scenario, a *itemsAPI) { a.names[2] = strings.Repeat("x", 2000) },
		"larger than": func(_ *scenario.Scenario, a *itemsAPI) {
			for id := range 100 {
				a.names[id] = "old"
			}
		},
		"private":      func(_ *scenario.Scenario, a *itemsAPI) { a.fields.Set("Cache-Control", "private") },
		"set-cookie":   func(_ *scenario.Scenario, a *itemsAPI) { a.fields.Set("Set-Cookie", "a=b") },
		"has no table": func(s *scenario.Scenario, _ *itemsAPI) { s.Origin.Reply("/v1/", "{}") },
		"with 401": func(s *scenario.Scenario, _ *itemsAPI) {
			s.Origin.Handle("/v1/", scenario.Respond(http.StatusUnauthorized, ""))
		},
	} {
		t.Run(reason, func(t *testing.T) {
			rule := tableRule(itemsPath)
			rule.TableMaxSize = config.KiB
			s := scenario.Start(t, withRules(1, rule))
			spoil(s, serveItems(s, 2))
			expectPassed(t, s.Get(row(1)))
			tried := s.Origin.Count(itemsPath)
			expectPassed(t, s.Get(row(1)).Expect(http.StatusOK, named(1, "old")))
			s.Origin.ExpectCount(itemsPath, tried+1)
			s.Origin.ExpectCount("/v1/", 1)
			explain(t, s, row(1), reason)
		})
	}
}

func TestExplainsAQuery(t *testing.T) {
	s := scenario.Start(t, withRules(3, tableRule(itemsPath)))
	serveItems(s, 2)
	s.Get(row(1))
	explain(t, s, row(2), "answered from the table, with 1 of its 2 rows")
	explain(t, s, itemsPath+"?order=name", "table_collation")
	explain(t, s, itemsPath+"?name=fts.cat", "name=fts.cat")
}

func TestCopiesAreKeptApartAndLoadedWithNoMoreThanTheirKey(t *testing.T) {
	rule := tableRule(itemsPath)
	rule.PublicCredentials = []string{"anon"}
	s := scenario.Start(t, withRules(2, rule))
	serveItems(s, 2).fields.Set("Vary", "Accept, X-Tenant")
	for _, fields := range [][]string{nil, {"apikey: anon"}, {"apikey: anon", "Authorization: Bearer anon"}, {"Accept-Profile: other", "Content-Profile: other"}} {
		s.Get(row(1), append(fields, "X-Trace: 1")...).ExpectCache("stored", "detail=table")
		rename(s.Client, 1, "new", fields...).Finish()
		s.Get(row(1), fields...).Expect(http.StatusOK, named(1, "new")).ExpectCache("hit")
	}
	for _, r := range s.Origin.Requests(itemsPath) {
		if r.Header.Get("X-Trace") != "" {
			t.Errorf("%s had a field of one client's", r.Target)
		}
	}
	s.Get(row(1))
	expectPassed(t, s.Get(row(1), "X-Tenant: 2"))
	expectPassed(t, s.Get(row(1), "apikey: anon", "Authorization: Bearer mine"))
}

func TestBrowserGetsTheOriginsCORSFieldsAndCompression(t *testing.T) {
	s := scenario.Start(t, withRules(2, tableRule(itemsPath)))
	serveItems(s, 200)
	plain := s.Get(itemsPath).ExpectHeader("Access-Control-Allow-Origin", "")
	asked := s.Origin.Count(itemsPath)
	for range 2 {
		s.Get(row(1), "Origin: https://app.test").ExpectCache("hit").ExpectHeader("Access-Control-Allow-Origin", "https://app.test")
		s.Get(row(1), "Origin: https://other.test").ExpectCache("hit").ExpectHeader("Access-Control-Allow-Origin", "")
	}
	s.Origin.ExpectCount(itemsPath, asked+2)
	packed, err := gzip.NewReader(strings.NewReader(s.Get(itemsPath, "Accept-Encoding: gzip").ExpectHeader("Content-Encoding", "gzip").Body))
	if err != nil {
		t.Fatal(err)
	}
	if body, err := io.ReadAll(packed); string(body) != plain.Body {
		t.Errorf("got %.80q, %v", body, err)
	}
}

func TestTableOutlivesItsHolder(t *testing.T) {
	for _, leave := range []string{"drain", "kill"} {
		s := scenario.Start(t, withRules(3, tableRule(itemsPath)))
		serveItems(s, 2)
		holder := s.Get(row(1)).Edges()[0]
		for _, e := range s.Cluster.Edges() {
			if e.ID() == holder && leave == "drain" {
				_ = s.Cluster.DrainEdge(t.Context(), e)
			} else if e.ID() == holder {
				_ = s.Cluster.KillEdge(e)
			}
		}
		first, second := s.Via(s.Edge(0), scenario.HTTP1), s.Via(s.Edge(1), scenario.HTTP1)
		first.Get(row(1)).Expect(http.StatusOK, named(1, "old")).ExpectCache("detail=table")
		rename(second, 1, "new").Finish().ExpectStatus(http.StatusNoContent)
		first.Get(row(1)).Expect(http.StatusOK, named(1, "new"))
		second.Get(row(1)).Expect(http.StatusOK, named(1, "new"))
	}
}
