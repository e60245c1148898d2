package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/covey-cdn/covey/bench/internal/stats"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// timing is what Chromium says of one page load, in milliseconds from the start of the navigation.
type timing struct {
	Load, Paint float64
	// Asked is when the document's request left, and Answered when its last byte had come.
	Asked, Answered float64
	// Loaded has the objects' URLs and the fonts' families: what another origin's stylesheet loads is not
	// listed by URL. Hinted counts the listed objects that an Early Hint brought.
	Loaded []string
	Hinted int
}

// readTiming waits for what may come after the load event: the first paint, and fonts that layout asked for late.
const readTiming = `new Promise(painted => new PerformanceObserver(list => {
	const [paint] = list.getEntriesByName("first-contentful-paint");
	if (paint) painted(paint);
}).observe({type: "paint", buffered: true})).then(async paint => {
	const fontsDone = document.fonts.status == "loading" ? await document.fonts.ready.then(() => performance.now()) : 0;
	const loaded = performance.getEntriesByType("resource"), [navigation] = performance.getEntriesByType("navigation");
	return {
		load: Math.max(navigation.loadEventStart, fontsDone),
		asked: navigation.requestStart,
		answered: navigation.responseEnd,
		paint: paint.startTime,
		loaded: [...loaded.map(r => r.name), ...[...document.fonts].filter(f => f.status == "loaded").map(f => f.family)],
		hinted: loaded.filter(r => r.initiatorType == "early-hints").length,
	};
})`

// loadInChromium loads each page through each system of a group in turn, so that whatever else slows the machine slows
// all alike. Each load is a first-time visitor's.
func (b *bench) loadInChromium(ctx context.Context, table *report.Table) error {
	withCostColumns(table, fmt.Sprintf("Chromium, %d loads, in ms", b.loads),
		"caches", "system", "load p50", "load p95", "paint p50", "paint p95", "load p50 against the first", "hints used/page")
	site := newSite(b.set, b.blockingScripts)
	for _, state := range b.states {
		for _, group := range groupsOf(b.chosenSystems()) {
			if err := b.performTogether(ctx, group, site, func(stages []*stage) error {
				if state == "warm" {
					if err := warm(site, stages...); err != nil {
						return err
					}
				}
				return b.browse(stages, state, table)
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

// groupsOf sets the others beside the first system two at a time, since a cluster and its relays keep some 8,000
// files open.
func groupsOf(systems []system) (groups [][]system) {
	if len(systems) == 1 {
		return [][]system{systems}
	}
	for others := range slices.Chunk(systems[1:], 2) {
		groups = append(groups, slices.Concat(systems[:1], others))
	}
	return groups
}

// A session is a browser in front of one system, and its timings.
type session struct {
	*stage
	state         string
	browser       *chromium.Browser
	loads, paints []float64
	hinted        int
}

func (b *bench) browse(stages []*stage, state string, table *report.Table) error {
	var sessions []*session
	for _, s := range stages {
		browser, err := chromium.Start(chromium.Options{Addr: s.balancer, Trust: s.certificate})
		if err != nil {
			return err
		}
		defer browser.Close()
		if err := s.beginMeasuring(); err != nil {
			return err
		}
		sessions = append(sessions, &session{stage: s, state: state, browser: browser})
	}
	pages := pageset.NewZipf(len(b.set.Pages), b.theta, b.seed)
	for n := range b.loads {
		page := &b.set.Pages[pages.Next()]
		for i := range sessions {
			s := sessions[(n+i)%len(sessions)] // None always goes first.
			if err := s.load(page); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	for _, s := range sessions {
		costs, err := s.costs(b.loads)
		if err != nil {
			return err
		}
		row := []string{state, s.name}
		for _, times := range [][]float64{s.loads, s.paints} {
			row = append(row, stats.Milliseconds(stats.Quantile(times, 0.5)), stats.Milliseconds(stats.Quantile(times, 0.95)))
		}
		row = append(row, stats.CompareMedians(s.loads, sessions[0].loads))
		addRow(table, append(append(row, fmt.Sprintf("%.1f", float64(s.hinted)/float64(b.loads))), costs...)...)
	}
	return nil
}

func (s *session) load(page *pageset.Page) error {
	fetchedBefore, prefetchedBefore := s.originRequests.Load(), s.prefetches.Load()
	t, err := loadPage(s.life, s.browser, page.URL)
	if err != nil {
		return err
	}
	uncacheable := 0
	for i, index := range page.Objects {
		o := &s.set.Objects[index]
		if o.Uncacheable {
			uncacheable++
		}
		if i > 0 && !slices.Contains(t.Loaded, o.URL) && !slices.Contains(t.Loaded, fmt.Sprint("f", index)) {
			return fmt.Errorf("%s: Chromium did not load the %s %s", page.URL, o.Type, o.URL)
		}
	}
	s.loads, s.paints, s.hinted = append(s.loads, t.Load), append(s.paints, t.Paint), s.hinted+t.Hinted
	return s.samples.Encode(sample{
		Caches: s.state, System: s.name, Page: page.URL, Objects: len(page.Objects), Hinted: t.Hinted,
		OriginRequests: s.originRequests.Load() - fetchedBefore, Prefetches: s.prefetches.Load() - prefetchedBefore,
		Uncacheable: uncacheable,
		AskedMS:     t.Asked, AnsweredMS: t.Answered, PaintMS: t.Paint, LoadMS: t.Load,
	})
}

// A sample is one load, as -samples writes it.
type sample struct {
	Caches         string  `json:"caches"`
	System         string  `json:"system"`
	Page           string  `json:"page"`
	Objects        int     `json:"objects"`
	Uncacheable    int     `json:"uncacheable"`
	Hinted         int     `json:"hinted"`
	OriginRequests int64   `json:"origin_requests"`
	Prefetches     int64   `json:"prefetches"`
	AskedMS        float64 `json:"asked_ms"`
	AnsweredMS     float64 `json:"answered_ms"`
	PaintMS        float64 `json:"paint_ms"`
	LoadMS         float64 `json:"load_ms"`
}

func loadPage(ctx context.Context, browser *chromium.Browser, url string) (t timing, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	tab, err := browser.NewTab(ctx)
	if err != nil {
		return t, err
	}
	// Opening a tab starts processes, which would take CPU from the load.
	time.Sleep(150 * time.Millisecond)
	if err = tab.Navigate(ctx, url); err == nil {
		err = tab.Evaluate(ctx, readTiming, &t)
	}
	if err != nil {
		return t, err
	}
	return t, tab.Close(ctx)
}
