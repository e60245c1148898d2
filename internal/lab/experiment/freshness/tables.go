package freshness

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

const (
	// tableEdgeBytes is each edge's capacity. A row takes about 30 bytes.
	tableEdgeBytes = 256 << 10
	maxPrice       = 1000
	// popularQueries is how many queries of each table are asked again and again. The others never repeat.
	popularQueries = 10
)

// Tables describes one run of random queries and writes over four tables. Half of the queries are new.
type Tables struct {
	// ByURL caches responses as for any other site, and has a write purge those of its table.
	ByURL       bool    `json:"by_url"`
	Rows        int     `json:"rows"`
	Probability float64 `json:"update_probability"`
	WriteRatio  float64 `json:"write_ratio"`
	Operations  int     `json:"operations"`
	Seed        uint64  `json:"seed"`
}

// TablesRun is the outcome of Tables.
type TablesRun struct {
	Tables
	Reads    int     `json:"reads"`
	HitRatio float64 `json:"hit_ratio"`
	// WrongReads differed from the origin's answer.
	WrongReads int `json:"wrong_reads"`
	// OriginReads counts the origin's GETs, and OriginRows the rows that they returned.
	OriginReads int `json:"origin_reads"`
	OriginRows  int `json:"origin_rows"`
}

// priceLists is an origin for as much of PostgREST's dialect as the experiment and the loading of a table use.
type priceLists struct {
	mu          sync.Mutex
	prices      map[string][]int // by path, then id
	reads, rows int
}

type pricedRow struct {
	ID    int `json:"id"`
	Price int `json:"price"`
}

func tablePath(table int) string { return fmt.Sprint("/table", table) }

func (p *priceLists) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Surrogate-Key", r.URL.Path)
	switch {
	case r.URL.Path == "/":
		p.reads++
		var definitions []string
		for path := range p.prices {
			definitions = append(definitions, strconv.Quote(path[1:])+
				`:{"properties":{"id":{"format":"integer","description":"<pk/>"},"price":{"format":"integer"}}}`)
		}
		fmt.Fprintf(w, `{"definitions":{%s}}`, strings.Join(definitions, ","))
	case r.Method == http.MethodPatch:
		row := pricedRow{ID: operand(r.URL.Query(), "id", "eq.", 0)}
		if json.NewDecoder(r.Body).Decode(&row) != nil {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		p.prices[r.URL.Path][row.ID] = row.Price
		fmt.Fprint(w, renderRows([]pricedRow{row}))
	default:
		rows, total := p.selectRows(r.URL)
		p.reads, p.rows = p.reads+1, p.rows+len(rows)
		w.Header().Set("Content-Range", fmt.Sprintf("0-%d/%d", len(rows)-1, total))
		fmt.Fprint(w, renderRows(rows))
	}
}

func operand(query url.Values, name, operator string, otherwise int) int {
	if n, err := strconv.Atoi(strings.TrimPrefix(query.Get(name), operator)); err == nil {
		return n
	}
	return otherwise
}

// selectRows returns a page of the rows from an id on that cost less than a price, and their number on all pages.
func (p *priceLists) selectRows(u *url.URL) (rows []pricedRow, total int) {
	query, prices := u.Query(), p.prices[u.Path]
	below, offset, limit := operand(query, "price", "lt.", math.MaxInt), operand(query, "offset", "", 0), operand(query, "limit", "", math.MaxInt)
	for id := operand(query, "id", "gte.", 0); id < len(prices); id++ {
		if prices[id] >= below {
			continue
		}
		if total++; total > offset && len(rows) < limit {
			rows = append(rows, pricedRow{id, prices[id]})
		}
	}
	return rows, total
}

func renderRows(rows []pricedRow) string {
	texts := make([]string, len(rows))
	for i, row := range rows {
		texts[i] = fmt.Sprintf(`{"id":%d,"price":%d}`, row.ID, row.Price)
	}
	return "[" + strings.Join(texts, ", \n ") + "]"
}

func (p *priceLists) answer(target string) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	u, _ := url.Parse(target) // The experiment wrote it.
	rows, _ := p.selectRows(u)
	return renderRows(rows)
}

func (t Tables) config() config.Config {
	cfg := config.Default()
	cfg.Eviction, cfg.CapacityBodyBytes, cfg.WarmUp = "lru", tableEdgeBytes, 0
	for table := range tables {
		rule := config.NewRule(tablePath(table))
		if rule.TTL = time.Hour; t.ByURL {
			rule.DependentTags = []string{tablePath(table)}
		} else {
			rule.Table, rule.UpdateOnWrite, rule.UpdateProbability = "postgrest", true, t.Probability
		}
		cfg.Rules = append(cfg.Rules, rule)
	}
	return cfg
}

// query returns the n-th query of a table: a page of what costs less than a price.
func (t Tables) query(table, n int) string {
	random := rand.New(rand.NewPCG(t.Seed, uint64(n)))
	return fmt.Sprintf("%s?id=gte.%d&price=lt.%d&order=id&limit=20", tablePath(table), random.IntN(t.Rows), random.IntN(maxPrice))
}

// Run starts a cluster of three LRU edges, and puts the operations through it one after another, so that each
// answer can be compared with the origin's.
func (t Tables) Run(ctx context.Context) (TablesRun, error) {
	random := rand.New(rand.NewPCG(t.Seed, math.MaxUint64))
	origin := &priceLists{prices: map[string][]int{}}
	for table := range tables {
		for range t.Rows {
			origin.prices[tablePath(table)] = append(origin.prices[tablePath(table)], random.IntN(maxPrice))
		}
	}
	r, err := startRig(ctx, t.config(), writeEdges, origin)
	if err != nil {
		return TablesRun{}, err
	}
	defer r.stop()
	run, hits := TablesRun{Tables: t}, 0
	for n := range t.Operations {
		table, edge := random.IntN(tables), random.Int()
		if random.Float64() < t.WriteRatio {
			target := fmt.Sprintf("%s?id=eq.%d", tablePath(table), random.IntN(t.Rows))
			if _, err := r.send(ctx, edge, http.MethodPatch, target, fmt.Sprintf(`{"price":%d}`, random.IntN(maxPrice))); err != nil {
				return run, err
			}
			continue
		}
		target := t.query(table, []int{random.IntN(popularQueries), popularQueries + n}[random.IntN(2)])
		got, err := r.do(ctx, edge, http.MethodGet, target)
		if err != nil {
			return run, err
		}
		if run.Reads++; got.has("hit") {
			hits++
		}
		if got.body != origin.answer(target) {
			run.WrongReads++
		}
	}
	origin.mu.Lock()
	defer origin.mu.Unlock()
	run.HitRatio, run.OriginReads, run.OriginRows = float64(hits)/float64(cmp.Or(run.Reads, 1)), origin.reads, origin.rows
	return run, nil
}
