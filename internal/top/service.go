package top

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/redact"
)

// Top answers for this edge alone.
func (c *Counter) Top(_ context.Context, in *api.TopRequest) (*api.TopResponse, error) {
	var cached map[string]int64
	if slices.Contains(in.Tables, BySite) {
		cached = c.cached.InMemory()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	c.drain(now)
	began := time.Unix(0, (c.step-steps+1)*int64(step))
	out := &api.TopResponse{Window: durationpb.New(min(now.Sub(c.started), c.started.Add(now.Sub(c.started)).Sub(began)))}

	var total Counts
	var sites []Row
	selected := map[*Site]bool{}
	for name, s := range c.sites {
		if !s.settings.Among(in.Sites) {
			continue
		}
		counts := s.total()
		counts.add(&s.before[(c.step+1)%steps], -1)
		counts[Hits] = max(counts[Hits], 0) // It is a difference of counts that were not read at one moment.
		total.add(&counts, 1)
		if selected[s] = true; s.settings != nil {
			out.Sites++
		}
		if s.settings != nil || counts != (Counts{}) {
			sites = append(sites, Row{Key: name, Counts: counts, CachedBytes: cached[name]})
		}
	}
	out.Total = total.message()
	if slices.Contains(in.Tables, BySite) {
		out.Tables = append(out.Tables, heaviest(BySite, sites, false, in))
	}
	for name, t := range c.tables {
		if slices.Contains(in.Tables, name) {
			// Only these have hits in them.
			sampled := c.step < c.sampledUntil[heavy] || c.step < c.sampledUntil[light] && name != ByReason && slices.Contains(Tables, name)
			// A client, an agent or a reason has a row for each site, and any of those may have been lost.
			lossy := c.step < t.lossyUntil
			unsure := sampled || lossy && out.Sites > 1 && (name == ByClient || name == ByAgent || name == ByReason)
			out.Tables = append(out.Tables, heaviest(name, t.list(c.step, selected, unsure), sampled || lossy, in))
		}
	}
	if len(in.Sites) == 0 {
		var client, origin histogram
		for i := range c.latency {
			client.add(c.latency[i].client[:])
			origin.add(c.latency[i].origin[:])
		}
		out.ClientLatency, out.OriginLatency = client[:], origin[:]
	}
	return out, nil
}

// list adds up the rows of some sites. Their texts are good until the table changes.
func (t *table) list(now int64, sites map[*Site]bool, unsure bool) []Row {
	var sum rowSum
	for i := range t.rows {
		if r := &t.rows[i]; sites[r.site] {
			sum.add(Row{Key: r.key(), detail: r.detail(), Counts: r.recent.sum(), Estimate: unsure || now < r.partialUntil})
		}
	}
	return sum.rows
}

// heaviest chooses the rows to send: those that lead in the column asked for, or in one that advice rests on.
func heaviest(name string, rows []Row, incomplete bool, in *api.TopRequest) *api.TopTable {
	out := &api.TopTable{Name: name}
	for i, column := range []Column{Column(max(slices.Index(Sorts, in.Sort), 0)), OriginRequests, OriginTime, Errors} {
		sortRows(rows, column)
		for sent := 0; sent < int(min(in.Rows, 2*MaxRows)) && len(rows) > 0 && (i == 0 || rows[0].Counts[column] > 0); sent++ {
			r := &rows[0]
			out.Rows, rows = append(out.Rows, &api.TopRow{
				Key: redact.Printable(r.Key), Detail: redact.Printable(r.detail), Counts: r.Counts.message(), Estimate: r.Estimate, CachedBytes: r.CachedBytes,
			}), rows[1:]
		}
	}
	out.Incomplete = incomplete || len(rows) > 0
	return out
}

func sortRows(rows []Row, by Column) {
	slices.SortFunc(rows, func(a, b Row) int {
		return cmp.Or(cmp.Compare(b.Counts[by], a.Counts[by]), cmp.Compare(b.Counts[Requests], a.Counts[Requests]),
			cmp.Compare(b.CachedBytes, a.CachedBytes), cmp.Compare(a.Key, b.Key), cmp.Compare(a.detail, b.detail))
	})
}
