package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/internal/top"
)

// Top is what was heaviest in the last few seconds, on all edges of all regions.
type Top struct {
	WindowSeconds float64 `json:"window_seconds"`
	// Edges is how many answered.
	Edges   int        `json:"edges"`
	Missing []Missing  `json:"missing"`
	Total   TopTotal   `json:"total"`
	Sort    string     `json:"sort"`
	Tables  []TopTable `json:"tables"`
	Advice  []string   `json:"advice"`
}

// Missing is an edge that gave no answer or, without one, a whole region.
type Missing struct {
	Region string `json:"region,omitempty"`
	Edge   string `json:"edge,omitempty"`
	Error  string `json:"error"`
}

func missingOf[T any](r survey.Reply[T]) Missing { return Missing{r.Region, r.ID, r.Err.Error()} }

func (m Missing) String() string {
	switch {
	case m.Edge == "":
		return "region " + m.Region + ": " + m.Error
	case m.Region == "":
		return m.Edge + ": " + m.Error
	}
	return m.Edge + " in " + m.Region + ": " + m.Error
}

// TopCounts are for the whole window.
type TopCounts struct {
	Requests       int64   `json:"requests"`
	Bytes          int64   `json:"bytes"`
	Hits           int64   `json:"hits"`
	OriginRequests int64   `json:"origin_requests"`
	OriginSeconds  float64 `json:"origin_seconds"`
	Errors         int64   `json:"errors"`
}

// TopTotal is exact, but for its latencies.
type TopTotal struct {
	TopCounts
	OriginBytes   int64    `json:"origin_bytes"`
	Latency       *Latency `json:"latency,omitempty"`
	OriginLatency *Latency `json:"origin_latency,omitempty"`
}

// Latency is within a tenth of the true figures.
type Latency struct {
	P50Seconds float64 `json:"p50_seconds"`
	P99Seconds float64 `json:"p99_seconds"`
}

// TopTable has the heaviest of one kind of key.
type TopTable struct {
	By   string   `json:"by"`
	Rows []TopRow `json:"rows"`
}

// TopRow is what was counted under a key.
type TopRow struct {
	Key string `json:"key"`
	TopCounts
	Estimate    bool   `json:"estimate"`
	Reason      string `json:"reason,omitempty"`
	MemoryBytes int64  `json:"memory_bytes,omitempty"`
}

// TopQuery says what Client.Top asks for. What is left empty has a default.
type TopQuery struct {
	By, Sites []string
	Sort      string
	Rows      int
}

// Top tells what is heaviest.
func (c *Client) Top(ctx context.Context, q TopQuery) (Top, error) {
	values := url.Values{"by": q.By, "site": q.Sites, "sort": {q.Sort}}
	if q.Rows != 0 {
		values.Set("rows", strconv.Itoa(q.Rows))
	}
	return call[Top](ctx, c, http.MethodGet, "top?"+values.Encode(), nil)
}

// TopDefaults are the tables that name a path, its clients and its reason.
var TopDefaults = []string{top.ByPath, top.ByClient, top.ByReason}

func parseTopQuery(values url.Values) (q top.Query, err error) {
	if q.By, q.Sites = values["by"], values["site"]; len(q.By) == 0 {
		q.By = TopDefaults
	}
	for i, by := range q.By {
		if !slices.Contains(top.Tables, by) || slices.Contains(q.By[:i], by) {
			return q, fmt.Errorf("by takes each of %s at most once, and not %q here", joined(top.Tables), by)
		}
	}
	sort := cmp.Or(values.Get("sort"), top.Sorts[top.OriginRequests])
	if q.Sort = top.Column(slices.Index(top.Sorts, sort)); q.Sort < 0 {
		return q, fmt.Errorf("sort must be one of %s, not %q", joined(top.Sorts), sort)
	}
	if q.Rows, err = strconv.Atoi(cmp.Or(values.Get("rows"), "10")); err != nil || q.Rows < 1 || q.Rows > top.MaxRows {
		return q, fmt.Errorf("rows must be a number from 1 to %d", top.MaxRows)
	}
	if at := slices.IndexFunc(q.Sites, func(host string) bool { return strings.Contains(host, "/") || !utf8.ValidString(host) }); at >= 0 {
		return q, fmt.Errorf("site must be a host, such as www.example.com, not %q", q.Sites[at])
	}
	return q, nil
}

func serveTop(w http.ResponseWriter, r *http.Request, node Node) {
	q, err := parseTopQuery(r.URL.Query())
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	report := top.Ask(r.Context(), node.Edges(), q)
	if len(q.Sites) > 0 && report.Sites == 0 && report.Edges > 0 {
		writeError(w, http.StatusBadRequest, fmt.Sprintf("no site lists %q among its hosts; a wildcard site goes by its pattern, and that of origin by *", joined(q.Sites)))
		return
	}
	writeJSON(w, http.StatusOK, topOf(q, report))
}

func topOf(q top.Query, r top.Report) Top {
	return Top{
		WindowSeconds: r.Window.Round(time.Millisecond).Seconds(), Edges: r.Edges, Missing: convert(r.Missing, missingOf[*api.TopResponse]),
		Total: TopTotal{topCountsOf(r.Total), r.Total[top.OriginBytes], latencyOf(r.ClientLatency), latencyOf(r.OriginLatency)},
		Sort:  top.Sorts[q.Sort], Advice: list(r.Advice),
		Tables: convert(q.By, func(by string) TopTable {
			return TopTable{by, convert(r.Tables[by], func(row top.Row) TopRow {
				return TopRow{row.Key, topCountsOf(row.Counts), row.Estimate, row.Reason, row.CachedBytes}
			})}
		}),
	}
}

func topCountsOf(c top.Counts) TopCounts {
	return TopCounts{c[top.Requests], c[top.Bytes], c[top.Hits], c[top.OriginRequests], time.Duration(c[top.OriginTime]).Seconds(), c[top.Errors]}
}

func latencyOf(l top.Latency) *Latency {
	if l == (top.Latency{}) {
		return nil
	}
	return &Latency{l.P50.Seconds(), l.P99.Seconds()}
}
