package table_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func tableRule(paths ...string) config.Rule {
	rule := config.NewRule(paths...)
	rule.Table, rule.TTL, rule.UpdateOnWrite, rule.UpdateProbability = "postgrest", time.Hour, true, 1
	return rule
}

func withRules(edges int, rules ...config.Rule) scenario.Setup {
	return scenario.Setup{Edges: edges, Configure: func(cfg *config.Config) { cfg.Rules = rules }}
}

const itemsPath = "/v1/items"

// itemsAPI is an origin of one table, with as much of the dialect as a load and a write need.
type itemsAPI struct {
	mu     sync.Mutex
	names  map[int]string
	rowCap int
	// fields are added to each response.
	fields http.Header
	// holds has a barrier for the next request whose method and target contain its key. It waits once it has taken effect.
	holds map[string]*scenario.Barrier
}

func serveItems(s *scenario.Scenario, rows int) *itemsAPI {
	a := &itemsAPI{names: map[int]string{}, fields: http.Header{}, holds: map[string]*scenario.Barrier{}}
	for id := 1; id <= rows; id++ {
		a.names[id] = "old"
	}
	s.Origin.Reply("/v1/", `{"definitions":{"items":{"properties":{"id":{"format":"integer","description":"<pk/>"},"name":{"format":"text"}}}}}`)
	s.Origin.Handle(itemsPath, a.ServeHTTP)
	return a
}

func (a *itemsAPI) change(do func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	do()
}

func (a *itemsAPI) hold(s *scenario.Scenario, request string) *scenario.Barrier {
	b := s.Barrier()
	a.change(func() { a.holds[request] = b })
	return b
}

func (a *itemsAPI) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var rows []string
	var held *scenario.Barrier
	a.change(func() {
		maps.Copy(w.Header(), a.fields)
		rows = a.serve(w.Header(), r)
		for request, b := range a.holds {
			if strings.Contains(r.Method+" "+r.RequestURI, request) {
				held = b
				delete(a.holds, request)
			}
		}
	})
	if held != nil {
		held.Wait()
	}
	if r.Method == http.MethodPatch && !strings.Contains(r.Header.Get("Prefer"), "return=representation") {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	fmt.Fprint(w, "["+strings.Join(rows, ", \n ")+"]")
}

func (a *itemsAPI) serve(h http.Header, r *http.Request) (rows []string) {
	number := func(name string, otherwise int) int {
		if n, err := strconv.Atoi(strings.TrimPrefix(path.Ext("."+r.URL.Query().Get(name)), ".")); err == nil {
			return n
		}
		return otherwise
	}
	first, last := number("id", 0), math.MaxInt
	if strings.HasPrefix(r.URL.Query().Get("id"), "eq.") {
		last = first
	}
	if r.Method == http.MethodPatch {
		var row struct{ Name string }
		_ = json.NewDecoder(r.Body).Decode(&row)
		a.names[first] = row.Name // It inserts too.
	}
	for _, id := range slices.Sorted(maps.Keys(a.names)) {
		if first <= id && id <= last {
			rows = append(rows, fmt.Sprintf(`{"id":%d,"name":%q}`, id, a.names[id]))
		}
	}
	if r.Header.Get("Origin") == "https://app.test" {
		h.Set("Access-Control-Allow-Origin", "https://app.test")
	}
	h.Set("Content-Location", "/items?"+r.URL.RawQuery)
	h.Set("Content-Range", fmt.Sprint("*/", len(rows)))
	rows = rows[min(number("offset", 0), len(rows)):]
	return rows[:min(number("limit", math.MaxInt), cmp.Or(a.rowCap, math.MaxInt), len(rows))]
}

func row(id int) string { return fmt.Sprint(itemsPath, "?id=eq.", id) }

func named(id int, name string) string { return fmt.Sprintf(`[{"id":%d,"name":%q}]`, id, name) }

func rename(c *scenario.Client, id int, name string, fields ...string) *scenario.Call {
	return c.Send(c.NewRequest(http.MethodPatch, row(id), strings.NewReader(fmt.Sprintf(`{"name":%q}`, name)), fields...))
}

// expectEverywhere checks a row through each edge, and whether the first of those reads was a hit.
func expectEverywhere(t *testing.T, s *scenario.Scenario, id int, name string, hit bool) {
	t.Helper()
	for i, e := range s.Cluster.Edges() {
		got := s.Via(e, scenario.HTTP1).Get(row(id)).Expect(http.StatusOK, named(id, name)).ExpectCache("detail=table")
		if got.HasCache("hit") != (hit || i > 0) {
			t.Errorf("row %d through edge %d: Cache-Status: %s", id, i, got.Header["Cache-Status"])
		}
	}
}

func expectPassed(t *testing.T, got *scenario.Response) {
	t.Helper()
	if got.ExpectStatus(http.StatusOK); got.HasCache("detail=table") || got.HasCache("hit") || got.HasCache("stored") {
		t.Errorf("not passed on: Cache-Status: %s", got.Header["Cache-Status"])
	}
}
