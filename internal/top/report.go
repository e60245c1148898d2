package top

import (
	"context"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
)

// MaxRows is the most that a Query may ask for.
const MaxRows = 100

// Query says what a Report is to have.
type Query struct {
	// By names some of Tables.
	By   []string
	Sort Column
	Rows int
	// Sites, unless empty, limits all figures to the sites that list one of these hosts.
	Sites []string
}

// Report is the last few seconds of all edges that answered.
type Report struct {
	Window time.Duration
	Edges  int
	// Missing has the edges and regions that did not.
	Missing []survey.Reply[*api.TopResponse]
	// Sites is how many the query selects.
	Sites int
	// Total is exact.
	Total Counts
	// The latencies are estimates, and zero if the query names sites.
	ClientLatency, OriginLatency Latency
	Tables                       map[string][]Row
	Advice                       []string
}

// Latency is the median and the 99th percentile of some times.
type Latency struct{ P50, P99 time.Duration }

// Row is what was counted under one key.
type Row struct {
	Key      string
	Counts   Counts
	Estimate bool
	// Reason is the commonest for a path, and CachedBytes what a site has in memory.
	Reason      string
	CachedBytes int64

	detail string
	// incomplete is how many of the edges that left keys out have sent this one.
	incomplete int
}

// rowSum adds up the rows that have the same key.
type rowSum struct {
	rows  []Row
	index map[[2]string]int
}

func (s *rowSum) add(r Row) {
	if s.index == nil {
		s.index = map[[2]string]int{}
	}
	key := [2]string{r.Key, r.detail}
	at, found := s.index[key]
	if !found {
		s.index[key], s.rows = len(s.rows), append(s.rows, r)
		return
	}
	sum := &s.rows[at]
	sum.Counts.add(&r.Counts, 1)
	sum.Estimate, sum.CachedBytes, sum.incomplete = sum.Estimate || r.Estimate, sum.CachedBytes+r.CachedBytes, sum.incomplete+r.incomplete
}

// Ask asks every edge of every region.
func Ask(ctx context.Context, edges survey.Edges, q Query) Report {
	in := q.message()
	return merge(q, survey.Ask(ctx, edges, func(ctx context.Context, e survey.Edge) (*api.TopResponse, error) {
		return api.NewTopServiceClient(e.Conn).Top(ctx, in)
	}))
}

// message asks for more rows than are shown, since what leads overall need not lead on each edge.
func (q Query) message() *api.TopRequest {
	return &api.TopRequest{Tables: slices.Concat(q.By, evidence), Sort: Sorts[q.Sort], Rows: uint32(max(2*q.Rows, 32)), Sites: q.Sites}
}

func merge(q Query, replies []survey.Reply[*api.TopResponse]) Report {
	r := Report{Tables: map[string][]Row{}}
	var client, origin histogram
	sent := map[string][]*api.TopTable{}
	for _, reply := range replies {
		if reply.Err != nil {
			r.Missing = append(r.Missing, reply)
			continue
		}
		edge := reply.Value
		r.Edges, r.Window, r.Sites = r.Edges+1, max(r.Window, edge.Window.AsDuration()), max(r.Sites, int(edge.Sites))
		r.Total.add(countsOf(edge.Total), 1)
		client.add(edge.ClientLatency)
		origin.add(edge.OriginLatency)
		for _, t := range edge.Tables {
			sent[t.Name] = append(sent[t.Name], t)
		}
	}
	r.ClientLatency, r.OriginLatency = Latency{client.quantile(.5), client.quantile(.99)}, Latency{origin.quantile(.5), origin.quantile(.99)}
	all := map[string][]Row{}
	for name, tables := range sent {
		all[name] = mergeTables(tables)
	}
	for _, name := range q.By {
		rows := slices.Clone(all[name])
		sortRows(rows, q.Sort)
		r.Tables[name] = rows[:min(len(rows), q.Rows)]
	}
	for i, path := range r.Tables[ByPath] {
		r.Tables[ByPath][i].Reason = firstOf(all[byPathAndReason], path.Key).detail
	}
	r.Advice = advise(r.Total, all)
	return r
}

// mergeTables returns the sum of the edges' rows, with the most origin requests first.
func mergeTables(tables []*api.TopTable) []Row {
	var sum rowSum
	incomplete := 0
	for _, t := range tables {
		one := 0
		if t.Incomplete {
			one = 1
		}
		incomplete += one
		for _, r := range t.Rows {
			sum.add(Row{Key: r.Key, detail: r.Detail, Counts: *countsOf(r.Counts), Estimate: r.Estimate, CachedBytes: r.CachedBytes, incomplete: one})
		}
	}
	for i := range sum.rows {
		sum.rows[i].Estimate = sum.rows[i].Estimate || sum.rows[i].incomplete < incomplete
	}
	sortRows(sum.rows, OriginRequests)
	return sum.rows
}

// firstOf returns the first row with a key, or an empty one.
func firstOf(rows []Row, key string) Row {
	if at := slices.IndexFunc(rows, func(r Row) bool { return r.Key == key }); at >= 0 {
		return rows[at]
	}
	return Row{}
}
