package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/covey-cdn/covey/internal/chromium"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/report"
)

// timing is what Chromium says of one page load, in milliseconds from the start of the navigation.
type timing struct {
	Load, Paint float64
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
	const loaded = performance.getEntriesByType("resource");
	return {
		load: Math.max(performance.getEntriesByType("navigation")[0].loadEventStart, fontsDone),
		paint: paint.startTime,
		loaded: [...loaded.map(r => r.name), ...[...document.fonts].filter(f => f.status == "loaded").map(f => f.family)],
		hinted: loaded.filter(r => r.initiatorType == "early-hints").length,
	};
})`

// loadInChromium shows every system the same pages in the same order, each to a first-time visitor.
func (b *bench) loadInChromium(ctx context.Context, table *report.Table) error {
	withCostColumns(table, fmt.Sprintf("Chromium, %d loads, in ms", b.loads),
		"caches", "system", "load p50", "load p95", "paint p50", "paint p95", "hints used/page")
	site := newSite(b.set, b.blockingScripts)
	for _, state := range b.states {
		for _, sys := range b.chosenSystems() {
			if err := b.perform(ctx, sys, site, func(s *stage) error {
				if state == "warm" {
					if _, err := s.visit(site, b.warmViews, b.seed+1); err != nil {
						return err
					}
				}
				var figures []string
				costs, err := s.measure(b.loads, func() (err error) {
					figures, err = s.browse()
					return err
				})
				if err == nil {
					addRow(table, append(append([]string{state, sys.name}, figures...), costs...)...)
				}
				return err
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *stage) browse() (figures []string, err error) {
	browser, err := chromium.Start(chromium.Options{Addr: s.balancer, Trust: s.certificate})
	if err != nil {
		return nil, err
	}
	defer browser.Close()
	var loads, paints []float64
	hinted, pages := 0, pageset.NewZipf(len(s.set.Pages), s.theta, s.seed)
	for range s.loads {
		page := &s.set.Pages[pages.Next()]
		t, err := loadPage(s.life, browser, page.URL)
		if err != nil {
			return nil, err
		}
		for _, index := range page.Objects[1:] {
			if o := &s.set.Objects[index]; !slices.Contains(t.Loaded, o.URL) && !slices.Contains(t.Loaded, fmt.Sprint("f", index)) {
				return nil, fmt.Errorf("%s: Chromium did not load the %s %s", page.URL, o.Type, o.URL)
			}
		}
		loads, paints, hinted = append(loads, t.Load), append(paints, t.Paint), hinted+t.Hinted
	}
	for _, times := range [][]float64{loads, paints} {
		figures = append(figures, milliseconds(quantile(times, 0.5)), milliseconds(quantile(times, 0.95)))
	}
	return append(figures, fmt.Sprintf("%.1f", float64(hinted)/float64(s.loads))), nil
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
