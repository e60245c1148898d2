package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/bench/internal/stats"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
	"github.com/covey-cdn/covey/internal/wait"
)

//go:embed nginx.conf
var nginxTier string

// A system is two tiers, and a browser in front of the one that is far from the origin.
type system struct {
	name        string
	shield, far []string
	browser     *chromium.Browser
}

// startNginx returns its tiers with more connections open between them than a page needs.
func (w *world) startNginx(ctx context.Context) (*system, error) {
	const connections = 64
	subnet := launch.NewSubnet()
	shield, far := subnet.Addr(0, launch.TLSPort), subnet.Addr(1, launch.TLSPort)
	ocean, err := w.delayed(w.roundTrip, shield)
	if err != nil {
		return nil, err
	}
	for _, tier := range [][3]string{{shield, "http", w.origin.Listener.Addr().String()}, {far, "https", ocean}} {
		dir := filepath.Join(w.dir, "nginx-"+tier[1])
		if _, err := w.Nginx(ctx, dir, nginxTier, struct {
			Listen, Scheme, Next, Cache string
			Certificate                 *chromium.Certificate
		}{tier[0], tier[1], tier[2], filepath.Join(dir, "cache"), w.certificate}); err != nil {
			return nil, err
		}
	}
	// None of these is answered before all have arrived, so each takes a connection of its own.
	var arrived atomic.Int32
	all := make(chan struct{})
	release := sync.OnceFunc(func() { close(all) })
	defer release()
	w.site.HandleFunc("/together/", func(http.ResponseWriter, *http.Request) {
		if arrived.Add(1) == connections {
			release()
		}
		<-all
	})
	var requests errgroup.Group
	for i := range connections {
		requests.Go(func() error {
			_, err := w.getOK(ctx, "https://"+far, shielded, fmt.Sprint("/together/", i), nil)
			return err
		})
	}
	return &system{name: "nginx", shield: []string{shield}, far: []string{far}}, requests.Wait()
}

func (w *world) coveySystem() *system {
	s := &system{name: "covey"}
	for i := range edgesPerRegion {
		s.shield, s.far = append(s.shield, w.edgesOf("us")[i].https), append(s.far, w.edgesOf("eu")[i].https)
	}
	return s
}

func folderOf(s shape, page int) string { return fmt.Sprintf("/%s/%d/", s.name, page) }

// warm has each page viewed once at the shield.
func (w *world) warm(ctx context.Context, sys *system, s shape) error {
	for page := range w.loads + 1 {
		for _, o := range s.objects() {
			header := http.Header{"Sec-Fetch-Dest": {o.destination}}
			if o.referrer != "" {
				header.Set("Referer", "https://"+shielded+folderOf(s, page)+o.referrer)
			}
			if _, err := w.getOK(ctx, "https://"+sys.shield[page%len(sys.shield)], shielded, folderOf(s, page)+o.file, header); err != nil {
				return err
			}
		}
	}
	return nil
}

// load returns the milliseconds from the start of a first-time visitor's navigation to the load event.
func (sys *system) load(ctx context.Context, s shape, page int) (float64, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	tab, err := sys.browser.NewTab(ctx)
	if err != nil {
		return 0, err
	}
	time.Sleep(150 * time.Millisecond) // Opening a tab starts processes, which would take CPU from the load.
	var timing struct {
		Load    float64
		Objects int
	}
	if err = tab.Navigate(ctx, "https://"+shielded+folderOf(s, page)+"index.html"); err == nil {
		err = tab.Evaluate(ctx, `(load => ({load, objects: performance.getEntriesByType("resource").
			filter(r => r.responseStatus == 200 && r.responseEnd <= load).length}))(performance.getEntriesByType("navigation")[0].loadEventStart)`, &timing)
	}
	if want := len(s.objects()) - 1; err == nil && timing.Objects != want {
		err = fmt.Errorf("%s: %d of %d objects came before the load event", sys.name, timing.Objects, want)
	}
	if err != nil {
		return 0, err
	}
	return timing.Load, tab.Close(ctx)
}

// loadPages loads pages that are cold in the browser's region and warm at the shield, through each system in turn.
func loadPages(ctx context.Context, w *world) (report.Table, error) {
	table := report.Table{
		Title:  fmt.Sprintf("Chromium, %d loads, in ms", w.loads),
		Header: []string{"page", "nginx p50", "nginx p95", "covey p50", "covey p95", "p50 against nginx", "objects in the page's transfer"},
	}
	nginx, err := w.startNginx(ctx)
	if err != nil {
		return table, err
	}
	systems := []*system{nginx, w.coveySystem()}
	for _, sys := range systems {
		addr, err := w.delayed(w.clientRTT, sys.far...)
		if err == nil {
			sys.browser, err = chromium.Start(chromium.Options{Addr: addr, Trust: w.certificate})
		}
		if err != nil {
			return table, err
		}
		defer sys.browser.Close()
	}
	for _, s := range shapes {
		row, err := w.compare(ctx, systems, s)
		if err != nil {
			return table, err
		}
		table.Rows = append(table.Rows, row)
	}
	return table, nil
}

func (w *world) compare(ctx context.Context, systems []*system, s shape) (row []string, _ error) {
	const kept = `covey_shield_page_objects_total{outcome="kept"}`
	var asked atomic.Int64
	w.site.HandleFunc("/"+s.name+"/", func(out http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		s.ServeHTTP(out, r)
	})
	for _, sys := range systems {
		if err := w.warm(ctx, sys, s); err != nil {
			return nil, err
		}
	}
	before, err := w.metric(ctx, kept)
	if err != nil || wait.For(ctx, time.Second) != nil { // The edges report to their coordinator meanwhile.
		return nil, errors.Join(err, ctx.Err())
	}
	asked.Store(0)
	loads := make([][]float64, len(systems))
	for page := range w.loads + 1 {
		for n := range systems {
			i := (page + n) % len(systems) // None always goes first.
			took, err := systems[i].load(ctx, s, page)
			if err != nil {
				return nil, err
			}
			if page > 0 { // The first warms the browser up.
				loads[i] = append(loads[i], took)
			}
		}
	}
	if n := asked.Load(); n > 0 {
		return nil, fmt.Errorf("the origin had %d requests, so a shield was not warm", n)
	}
	row = []string{s.name}
	for _, times := range loads {
		row = append(row, stats.Milliseconds(stats.Quantile(times, 0.5)), stats.Milliseconds(stats.Quantile(times, 0.95)))
	}
	after, err := w.metric(ctx, kept)
	return append(row, stats.CompareMedians(loads[1], loads[0]), fmt.Sprintf("%.1f of %d", (after-before)/float64(w.loads+1), len(s.objects())-1)), err
}
