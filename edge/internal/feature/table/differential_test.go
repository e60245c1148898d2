//go:build postgres

package table_test

import (
	"database/sql"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

var seed = flag.Uint64("seed", 1, "seed of the generated queries and writes")

// rig is three edges in front of an origin over PostgreSQL.
type rig struct {
	t         testing.TB
	origin    *sqlOrigin
	edges     []string
	transport *http.Transport

	reads, answered, hits atomic.Int64
}

func newRig(t testing.TB, origin *sqlOrigin, rules ...config.Rule) *rig {
	r := &rig{t: t, origin: origin, transport: &http.Transport{MaxIdleConnsPerHost: 16, DisableCompression: true}}
	r.edges = startEdges(t, origin, rules...)
	t.Cleanup(r.transport.CloseIdleConnections)
	return r
}

func startEdges(t testing.TB, origin http.Handler, rules ...config.Rule) (addrs []string) {
	server := httptest.NewServer(origin)
	t.Cleanup(server.Close)
	s := scenario.Start(t, scenario.Setup{Edges: 3, Configure: func(cfg *config.Config) {
		cfg.Origin, cfg.Rules = []config.Origin{{Scheme: "http", Host: server.Listener.Addr().String()}}, rules
	}})
	for _, e := range s.Cluster.Edges() {
		addrs = append(addrs, e.Addrs().HTTP)
	}
	return addrs
}

func anonymous(pg *postgres, rowCap int) *sqlOrigin {
	return &sqlOrigin{roles: map[string]*sql.DB{"": pg.connect("anon")}, schema: "public", rowCap: rowCap}
}

// outcome is all of a response that must not depend on who made it.
type outcome struct {
	status                                   int
	contentType, contentRange, applied, body string
}

func outcomeOf(resp *http.Response) (outcome, error) {
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	h := resp.Header
	if resp.StatusCode >= http.StatusBadRequest {
		return outcome{status: resp.StatusCode}, err
	}
	return outcome{resp.StatusCode, h.Get("Content-Type"), h.Get("Content-Range"), h.Get("Preference-Applied"), string(body)}, err
}

func (c call) request(base string) *http.Request {
	req, _ := http.NewRequest(c.method, base+c.target(), strings.NewReader(c.body))
	req.Host, req.Header = "site.test", c.header.Clone()
	return req
}

func (r *rig) viaEdge(edge int, c call) (_ outcome, cacheStatus string) {
	resp, err := r.transport.RoundTrip(c.request("http://" + r.edges[edge%len(r.edges)]))
	if err != nil {
		r.t.Errorf("%v: %v", c, err)
		return outcome{}, ""
	}
	o, err := outcomeOf(resp)
	if err != nil {
		r.t.Errorf("%v: %v", c, err)
	}
	return o, strings.Join(resp.Header["Cache-Status"], ", ")
}

func (o *sqlOrigin) outcome(c call) outcome {
	recorder := httptest.NewRecorder()
	o.ServeHTTP(recorder, c.request(""))
	got, _ := outcomeOf(recorder.Result())
	return got
}

// withRowsSorted leaves out the order of the rows.
func (o outcome) withRowsSorted() outcome {
	rows := strings.Split(strings.TrimSuffix(strings.TrimPrefix(o.body, "["), "]"), ", \n ")
	slices.Sort(rows)
	o.body = strings.Join(rows, "\n")
	return o
}

// check compares an edge's answer with the database's, byte for byte. Where the query leaves the order of some rows
// open, they must be the same rows, in the order that the database gives when the key breaks the ties.
func (r *rig) check(edge int, c call, key []string) {
	got, status := r.viaEdge(edge, c)
	want := r.origin.outcome(c)
	r.reads.Add(1)
	if strings.Contains(status, "detail=table") {
		r.answered.Add(1)
	}
	if strings.Contains(status, "; hit") {
		r.hits.Add(1)
	}
	if got == want {
		return
	}
	if got.withRowsSorted() == want.withRowsSorted() {
		if len(key) == 0 {
			return
		}
		c.query = maps.Clone(c.query)
		c.query.Set("order", strings.Join(append(c.query["order"], key...), ","))
		if want = r.origin.outcome(c); got == want {
			return
		}
	}
	r.t.Errorf("%v\nCache-Status: %s\n got %.900v\nwant %.900v", c, status, got, want)
}

func (r *rig) fill(g generator) {
	for slot := range g.slots {
		c := g.newCall(http.MethodPost)
		if c.body = g.row(slot, g.columns); r.origin.outcome(c).status != http.StatusCreated {
			r.t.Fatalf("%v failed", c)
		}
	}
}

func generatorFor(table int, stream uint64) generator {
	return generator{rand.New(rand.NewPCG(*seed, stream)), &generatedTables[table]}
}

func generatedRules() []config.Rule {
	items, others := tableRule("/items", "/log"), tableRule("/shops")
	items.TableCollation, others.UpdateProbability = "C", 0.8
	return []config.Rule{items, others}
}

const clients = 4

func TestOverPostgres(t *testing.T) {
	pg := startPostgres(t)
	run := func(name string, test func(*testing.T, *postgres)) {
		t.Run(name, func(t *testing.T) {
			pg := &postgres{t, pg.dir}
			pg.exec("drop schema public cascade; create schema public; grant usage on schema public to public")
			test(t, pg)
		})
	}
	run("answers equal the database's", answersEqualPostgres)
	run("the writer gets what it asked for", writerGetsWhatPostgresWouldSend)
	run("row-level security holds", rowLevelSecurityHolds)
	run("new queries hit despite writes", newQueriesHitDespiteWrites)
}

// Each round is a burst of writes from all clients at once, to rows of their own and to a few that they fight over,
// and then queries. During the burst a client reads back its own rows through another edge, which starts loads
// beside the others' writes.
func answersEqualPostgres(t *testing.T, pg *postgres) {
	const rounds, writes, queries, contested = 100, 4, 50, 4
	pg.exec(generatedSchema)
	r := newRig(t, anonymous(pg, 50), generatedRules()...)
	for table := range generatedTables {
		r.fill(generatorFor(table, 0))
	}
	together := func(round, phase int, work func(client int, g generator)) {
		var group sync.WaitGroup
		for client := range clients {
			group.Go(func() { work(client, generatorFor(round%2, uint64((2*round+phase)*clients+client+1))) })
		}
		group.Wait()
	}
	for round := 0; round < rounds && !t.Failed(); round++ {
		together(round, 0, func(client int, g generator) {
			own := func() int { return contested + g.IntN(g.slots/clients-1)*clients + client }
			for range writes {
				slot, other := own(), own()
				if round%4 >= 2 && g.oneIn(2) {
					r.viaEdge(g.Int(), g.write(g.IntN(contested), g.IntN(contested)))
				}
				r.viaEdge(client, g.write(slot, other))
				r.check(client+1, g.atSlot(http.MethodGet, slot), g.key)
				r.check(client+2, g.atSlot(http.MethodGet, other), g.key)
			}
		})
		together(round, 1, func(client int, g generator) {
			r.check(client, g.atSlot(http.MethodGet, client), g.key)
			for range queries {
				g.generatedTable = &generatedTables[pick(g, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2)]
				r.check(g.Int(), g.read(), g.key)
			}
		})
	}
	reads, answered := r.reads.Load(), r.answered.Load()
	t.Logf("%d reads, %d answered from a table, %d of them hits", reads, answered, r.hits.Load())
	if reads < 20_000 || answered < reads/2 {
		t.Error("too few answers have been compared")
	}
}

// The same writes go to one schema through the edges, and to its twin directly.
func writerGetsWhatPostgresWouldSend(t *testing.T, pg *postgres) {
	pg.exec(generatedSchema + `;
		create schema twin;
		create table twin.items (like items including all);
		create table twin.shops (like shops including all);
		grant usage on schema twin to anon;
		grant all on all tables in schema twin to anon`)
	r := newRig(t, anonymous(pg, 0), tableRule("/items", "/shops"))
	twin := &sqlOrigin{roles: r.origin.roles, schema: "twin"}
	for table := range 2 {
		g := generatorFor(table, 0)
		for i := 0; i < 400 && !t.Failed(); i++ {
			slot := g.IntN(12)
			c := g.write(slot, g.IntN(12))
			if got, _ := r.viaEdge(i, c); got != twin.outcome(c) {
				t.Errorf("%v: got %v, which the database would not have sent", c, got)
			}
			r.check(i+1, g.atSlot(http.MethodGet, slot), g.key)
			r.check(i+2, g.newCall(http.MethodGet), g.key)
		}
	}
	if r.hits.Load() < r.reads.Load()*8/10 {
		t.Errorf("only %d of %d reads were hits, so few writes can have been applied", r.hits.Load(), r.reads.Load())
	}
}

func rowLevelSecurityHolds(t *testing.T, pg *postgres) {
	pg.exec(`
		create table notes (id integer primary key, reader name, body text);
		insert into notes values (1, 'anon', 'for all'), (2, 'guest', 'for guests'), (3, 'alice', 'private');
		alter table notes enable row level security;
		create policy reading on notes for select using (reader = current_user);
		create policy posting on notes for insert with check (true);
		create policy clearing on notes for delete using (true);
		grant all on notes to anon, guest, alice`)
	origin, rule := anonymous(pg, 0), tableRule("/notes")
	origin.roles["guest-key"], origin.roles["alice-token"], rule.PublicCredentials = pg.connect("guest"), pg.connect("alice"), []string{"guest-key"}
	r := newRig(t, origin, rule)
	readAsAll := func() {
		for edge, token := range slices.Repeat([]string{"", "guest-key", "alice-token", "forged"}, 3) {
			c := call{method: http.MethodGet, path: "/notes", header: http.Header{}}
			if token != "" {
				c.header.Set("Authorization", "Bearer "+token)
			}
			before := r.answered.Load()
			if r.check(edge, c, nil); r.answered.Load() > before != (token == "" || token == "guest-key") {
				t.Errorf("%v: answered from a table: %t", c, r.answered.Load() > before)
			}
		}
	}
	for _, write := range []struct {
		call
		status int
	}{
		{call{method: http.MethodPost, body: `{"id":4,"reader":"anon"}`}, http.StatusCreated},
		{call{method: http.MethodPost, body: `{"id":5,"reader":"guest"}`}, http.StatusCreated}, // which the writer may not read
		{call{method: http.MethodDelete}, http.StatusNoContent},                                // of those rows too
	} {
		readAsAll()
		write.path, write.header = "/notes", http.Header{}
		if got, _ := r.viaEdge(0, write.call); got.status != write.status {
			t.Errorf("%v: got %d, want %d", write.call, got.status, write.status)
		}
	}
	readAsAll()
	if left := origin.outcome(call{method: http.MethodGet, path: "/notes", header: http.Header{"Authorization": {"alice-token"}}}); left.body != "[]" {
		t.Errorf("the delete left %s", left.body)
	}
}

const catalogueSchema = `
	create table items (id integer primary key, shop integer, price numeric(8, 2), name text, sold boolean, made timestamptz);
	insert into items select i, i % 50, (i * 7919 % 100000) / 100.0, 'item ' || md5(i::text), i % 3 = 0,
		'2024-01-01Z'::timestamptz + i * interval '1 hour' from generate_series(1, 10000) i;
	grant all on items to anon;
	analyze items`

// cataloguePage is a filtered, ordered page that differs for every n.
func cataloguePage(n int) call {
	return call{method: http.MethodGet, path: "/items", header: http.Header{}, query: map[string][]string{
		"price": {fmt.Sprintf("gte.%d.%04d", n%900, n/900)}, "sold": {"is.false"}, "order": {"price,id"}, "limit": {"20"},
	}}
}

func newQueriesHitDespiteWrites(t *testing.T, pg *postgres) {
	const operations = 1000
	pg.exec(catalogueSchema)
	r := newRig(t, anonymous(pg, 1000), tableRule("/items"))
	var reads, hits atomic.Int64
	var group sync.WaitGroup
	for client := range clients {
		group.Go(func() {
			g := generatorFor(0, uint64(client))
			for i := range operations {
				if g.oneIn(20) {
					write := g.newCall(http.MethodPatch)
					write.query.Set("id", fmt.Sprint("eq.", 1+g.IntN(10_000)))
					write.body = fmt.Sprintf(`{"price":%d}`, g.IntN(1000))
					r.viaEdge(g.Int(), write)
					continue
				}
				reads.Add(1)
				if _, status := r.viaEdge(g.Int(), cataloguePage(i*clients+client)); strings.Contains(status, "; hit") {
					hits.Add(1)
				}
			}
		})
	}
	group.Wait()
	for n := range 30 {
		r.check(n, cataloguePage(30*n), nil)
	}
	t.Logf("%d of %d reads were hits", hits.Load(), reads.Load())
	if hits.Load() < reads.Load()*9/10 {
		t.Error("that is less than 90%")
	}
}
