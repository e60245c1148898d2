package top

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/survey"
)

type agent string

func (a agent) Field(string) (string, bool) { return string(a), true }

type sevenBytes struct{}

func (sevenBytes) InMemory() map[string]int64 { return map[string]int64{"a.test": 7} }
func (sevenBytes) OnDisk() map[string]int64   { return nil }

// testEdge counts for the sites a.test and b.test.
type testEdge struct {
	*Counter
	a, b *Site
}

func newEdge() testEdge {
	c := NewCounter(256<<20, sevenBytes{})
	a, b := &config.Site{Hosts: []string{"a.test", "www.a.test"}}, &config.Site{Hosts: []string{"b.test"}}
	sites := c.SetSites([]*config.Site{a, b})
	return testEdge{c, sites[a], sites[b]}
}

func (e testEdge) hit(target string) *Request {
	return &Request{Site: e.a, Host: "a.test", Target: target, Client: "192.0.2.1", Fields: agent("browser"), Counts: Counts{Requests: 1, Hits: 1, Bytes: 100}}
}

func (e testEdge) miss(target, client, reason string, took time.Duration) *Request {
	r := e.hit(target)
	r.Client, r.Reason, r.Took, r.Counts[Hits], r.Counts[OriginRequests], r.Counts[OriginTime] = client, reason, took, 0, 1, int64(took)
	return r
}

func (e testEdge) settle() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.drain(time.Now())
}

// countExactly lets no reservoir overflow.
func (e testEdge) countExactly(n int, request func(i int) *Request) {
	for i := range n {
		e.Count(request(i))
		e.settle()
	}
}

var everything = Query{By: Tables, Sort: OriginRequests, Rows: 10}

func report(t *testing.T, q Query, edges ...testEdge) Report {
	var replies []survey.Reply[*api.TopResponse]
	for _, e := range edges {
		reply, err := e.Top(t.Context(), q.message())
		replies = append(replies, survey.Reply[*api.TopResponse]{Value: reply, Err: err})
	}
	return merge(q, replies)
}

// inVirtualTime keeps the window from moving while a test counts.
func inVirtualTime(t *testing.T, test func(*testing.T, testEdge)) {
	synctest.Test(t, func(t *testing.T) { test(t, newEdge()) })
}

func TestEdgesAddUpExactly(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, entry testEdge) {
		holder := newEdge()
		entry.countExactly(50, func(int) *Request { return entry.hit("/app.js") })
		entry.countExactly(30, func(i int) *Request {
			r := entry.miss("/search?q="+strconv.Itoa(i), "192.0.2.9", "no-store", 0)
			r.Counts[OriginRequests] = 0
			return r
		})
		holder.countExactly(30, func(i int) *Request {
			r := holder.miss("/search?q="+strconv.Itoa(i), "192.0.2.9", "no-store", time.Second)
			r.Counts[Requests], r.Counts[Bytes] = 0, 0
			return r
		})
		r := report(t, everything, entry, holder)
		search := Counts{Requests: 30, Bytes: 3000, OriginRequests: 30, OriginTime: int64(30 * time.Second)}
		for table, key := range map[string]string{ByPath: "a.test/search", ByClient: "192.0.2.9", ByReason: "no-store"} {
			if got := r.Tables[table][0]; got.Key != key || got.Counts != search || got.Estimate {
				t.Errorf("by %s: %+v", table, got)
			}
		}
		if site := r.Tables[BySite][0]; site.Counts != r.Total || site.Counts[Hits] != 50 || site.Counts[Requests] != 80 || site.CachedBytes != 14 {
			t.Errorf("site %+v, total %v", site, r.Total)
		}
		if p99 := r.OriginLatency.P99; p99 < 900*time.Millisecond || p99 > 1100*time.Millisecond {
			t.Errorf("the origin's p99 is %v", p99)
		}
		if byHits := report(t, Query{By: []string{ByPath}, Sort: Hits, Rows: 1}, entry, holder).Tables[ByPath]; len(byHits) != 1 || byHits[0].Key != "a.test/app.js" {
			t.Errorf("by hits: %+v", byHits)
		}
	})
}

func TestOnlyTheWindowCounts(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, e testEdge) {
		go e.Run(t.Context())
		e.countExactly(500, func(int) *Request { return e.miss("/earlier", "", "no-store", time.Second) })
		time.Sleep(11 * time.Second)
		e.Count(e.miss("/now", "", "no-store", time.Second))
		if r := report(t, everything, e); r.Total[Requests] != 501 {
			t.Errorf("after 11 s: %v", r.Total)
		}
		time.Sleep(2 * time.Second)
		r := report(t, everything, e)
		if paths := r.Tables[ByPath]; len(paths) != 1 || paths[0].Key != "a.test/now" || r.Total[Requests] != 1 || r.Window != 11*time.Second {
			t.Errorf("after 13 s: %+v", r)
		}
	})
}

func TestTheHeaviestOfEachColumnSurvivesAFlood(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, e testEdge) {
		// The table is full of well-established rows before the heavy ones begin.
		e.countExactly(5000, func(i int) *Request { return e.miss("/old/"+strconv.Itoa(i%100), "", "stale", time.Millisecond) })
		e.countExactly(10000, func(i int) *Request {
			switch {
			case i%20 == 0:
				return e.miss("/often", "", "no-store", time.Millisecond)
			case i%2000 == 1:
				return e.miss("/slow", "", "no-store", 5*time.Second)
			}
			return e.miss("/"+strconv.Itoa(i), "", "uri-miss", time.Millisecond)
		})
		often := report(t, everything, e).Tables[ByPath][0]
		if n := often.Counts[OriginRequests]; often.Key != "a.test/often" || n < 400 || n > 500 || n < 500 && !often.Estimate {
			t.Errorf("by origin requests: %+v", often)
		}
		rows := report(t, Query{By: []string{ByPath}, Sort: OriginTime, Rows: MaxRows}, e).Tables[ByPath]
		if rows[0].Key != "a.test/slow" || rows[0].Counts[OriginRequests] != 5 || !slices.ContainsFunc(rows, func(r Row) bool { return r.Estimate }) {
			t.Errorf("by origin time: %+v", rows)
		}
	})
}

func TestSampledHitsAreEstimatesAndLeaveTheOriginExact(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, e testEdge) {
		for range 20 {
			var clients sync.WaitGroup
			for _, target := range []string{"/a", "/a", "/a", "/b"} {
				clients.Go(func() {
					for r, i := e.hit(target), 0; i < 1000; i++ {
						e.Count(r)
					}
					e.Count(e.miss("/search", "", "no-store", time.Second))
				})
			}
			clients.Wait()
			e.settle()
		}
		r := report(t, Query{By: Tables, Sort: Requests, Rows: 10}, e)
		if a := r.Tables[ByPath][0]; a.Key != "a.test/a" || a.Counts[Hits] < 54000 || a.Counts[Hits] > 66000 || !a.Estimate {
			t.Errorf("of 60,000 hits: %+v", a)
		}
		if reason := r.Tables[ByReason][0]; reason.Counts[OriginRequests] != 80 || reason.Estimate || r.Total[Requests] != 80080 {
			t.Errorf("reason %+v, total %v", reason, r.Total)
		}
	})
}

func TestARowThatAnEdgeMayHaveLeftOutIsAnEstimate(t *testing.T) {
	rows := mergeTables([]*api.TopTable{{Rows: []*api.TopRow{{Key: "both"}, {Key: "one"}}}, {Rows: []*api.TopRow{{Key: "both"}}, Incomplete: true}})
	if firstOf(rows, "both").Estimate || !firstOf(rows, "one").Estimate {
		t.Errorf("%+v", rows)
	}
}

func TestAQueryForSomeSitesSeesNothingOfOthers(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, e testEdge) {
		e.countExactly(30, func(int) *Request {
			r := e.miss("/other", "192.0.2.66", "private", time.Second)
			r.Site, r.Host, r.Fields = e.b, "b.test", agent("other")
			return r
		})
		e.Count(e.hit("/"))
		q := everything
		q.Sites = []string{"WWW.a.test"}
		r := report(t, q, e)
		if text := fmt.Sprint(r); r.Total[Requests] != 1 || len(r.Advice) > 0 || r.OriginLatency.P50 > 0 ||
			slices.ContainsFunc([]string{"other", "b.test", "192.0.2.66", "private"}, func(s string) bool { return strings.Contains(text, s) }) {
			t.Error(text)
		}
	})
}

func TestNoPartOfASecretIsKeptWhereverAURLIsCut(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, e testEdge) {
		e.countExactly(60, func(i int) *Request {
			return e.hit("/" + strings.Repeat("a", maxURL-60+i) + "?t=ZZ9a1c0be27d5a36ZZ&b=1")
		})
		if r := report(t, Query{By: []string{ByURL}, Rows: MaxRows}, e); len(r.Tables[ByURL]) < 30 || strings.Contains(fmt.Sprint(r), "Z") {
			t.Error(r)
		}
	})
}

func TestAdvice(t *testing.T) {
	for _, c := range []struct {
		target, reason string
		requests       int
		want           string
	}{
		{"/search?q=#", "no-store", 62, "a.test/search is 100% of the origin's time; it says no-store."},
		{"/search?q=#", "no-store", plainRequests - 1, ""},
		{"/sale?p=2&utm_source=#", "uri-miss", 40, "utm_source makes about 40 names for one page, a.test/sale?p=2; try ignore_query for that parameter."},
		{"/app.js", "no-freshness", 40, "a.test/app.js is 100% of the origin's time; it has no lifetime and no validator. " +
			"If it is a static file, try default_ttl in a rule for this path alone."},
		{"/film", "partial", 40, "a.test/film is 100% of the origin's time; its requests ask for ranges that are not in the cache."},
		// Each of these may be personal.
		{"/cart?id=#&utm_source=a", "uri-miss", 40, "a.test/cart is 100% of the origin's time; its URLs are not in the cache yet."},
		{"/cart?token=#&utm_source=a", "uri-miss", 40, "a.test/cart is 100% of the origin's time; its URLs are not in the cache yet."},
		{"/me?utm_source=#", "private", 40, "a.test/me is 100% of the origin's time; it says private."},
		{"/me", "no-freshness", 40, "a.test/me is 100% of the origin's time; it has no lifetime and no validator."},
		{"/blog/#", "set-cookie", 40, "A cookie that the origin sets keeps a.test/blog/* from being shared, which is 100% of the origin's time. " +
			"Only the application can tell whether these responses are personal."},
	} {
		inVirtualTime(t, func(t *testing.T, e testEdge) {
			e.countExactly(c.requests, func(i int) *Request {
				return e.miss(strings.ReplaceAll(c.target, "#", strconv.Itoa(i)), "192.0.2."+strconv.Itoa(i%10), c.reason, time.Second)
			})
			if got := append(report(t, everything, e).Advice, "")[0]; got != c.want {
				t.Errorf("%s, %s: got %q", c.target, c.reason, got)
			}
		})
	}
}

func TestAdviceTellsAClientFromAProxy(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, e testEdge) {
		e.countExactly(40, func(i int) *Request { return e.miss("/"+strconv.Itoa(i), "192.0.2.9", "uri-miss", time.Second) })
		if got := fmt.Sprint(report(t, everything, e).Advice); !strings.Contains(got, "trusted_proxies") || strings.Contains(got, "rate_limit") {
			t.Errorf("with no other client: %s", got)
		}
		e.countExactly(40, func(int) *Request { return e.hit("/") })
		if got := fmt.Sprint(report(t, everything, e).Advice); !strings.Contains(got, "192.0.2.9 causes 100% of the origin's time; if it is one client, try a route with rate_limit") {
			t.Errorf("among others: %s", got)
		}
	})
}

// BenchmarkFlood counts requests whose URL, client and agent are all new, with none left out by sampling.
func BenchmarkFlood(b *testing.B) {
	e, text := newEdge(), make([]byte, 0, 64)
	r, fields := e.miss("", "", "uri-miss", time.Millisecond), new(agent)
	flood := func(i int) {
		text = append(strconv.AppendInt(append(text[:0], '/'), int64(i), 10), "/x?utm_source=a&token=b"...)
		r.Target, r.Client, *fields, r.Fields = view(text), view(text), agent(view(text)), fields
		if e.Count(r); i%16 == 0 {
			e.settle()
		}
	}
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	flood(0)
	before := heap()
	b.ReportAllocs()
	for i := 1; b.Loop(); i++ {
		flood(i)
	}
	b.ReportMetric(heap()-before, "heap-growth-B")
	b.ReportMetric(float64(e.Bytes()), "fixed-B")
}
