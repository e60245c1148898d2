// Package warming has a cluster load a list of URLs, at a rate. It speaks to one admin port, and dials nothing else.
package warming

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

const (
	// maxSitemaps is as many as one index may name.
	maxSitemaps    = 50_000
	sitemapTimeout = 5 * time.Minute
	// maxDepth is how many steps an object may be from a URL of the files, since stylesheets may import without end.
	maxDepth = 5
)

// Options say how to warm.
type Options struct {
	// Rate is in URLs a second, and Concurrency bounds those under way.
	Rate        float64
	Concurrency int
	// Objects adds what each page loads to the list.
	Objects, AllRegions bool
	// Progress, if set, is told how many URLs are done, and how many are known by now.
	Progress func(done, total int64)
	// Each, if set, is given a line for each URL and region.
	Each func(line string)
}

// run is one goroutine's. Only the calls for single URLs are made beside it.
type run struct {
	Options
	client   *admin.Client
	list     *pageset.URLList
	report   Report
	done     int64
	sitemaps int
	// depths has, by its place in the list, how many steps each object that was found is from a URL of the files.
	depths map[int]uint8
}

type answer struct {
	url   pageset.ListedURL
	depth uint8
	reply admin.WarmReply
	err   error
}

// Run works through a list, which grows by what sitemaps and pages name. It stops if the admin port fails, and then
// returns what has been done along with the error.
func Run(ctx context.Context, client *admin.Client, list *pageset.URLList, o Options) (Report, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &run{Options: o, client: client, list: list, depths: map[int]uint8{}, report: Report{Groups: []Group{}, Missing: []admin.Missing{}, Notes: []string{}}}
	// The burst makes up for timers that wake late, which would keep a high rate from being reached.
	pace := rate.NewLimiter(rate.Limit(o.Rate), int(min(max(o.Rate/100, 1), maxSitemaps)))
	answers := make(chan answer, o.Concurrency)
	var err error
	for next, active := 0, 0; err == nil && (next < len(list.URLs) || active > 0); {
		if active == o.Concurrency || next == len(list.URLs) || len(answers) > 0 {
			err = r.take(<-answers)
			active--
		} else if err = pace.Wait(ctx); err == nil {
			u, depth := list.URLs[next], r.depths[next]
			if next++; u.Sitemap {
				err = r.readSitemap(ctx, u)
			} else {
				active++
				go func() { answers <- r.warm(ctx, u, depth) }()
			}
		}
		if o.Progress != nil {
			o.Progress(r.done, int64(len(list.URLs)))
		}
	}
	r.report.sort()
	return r.report, err
}

func (r *run) warm(ctx context.Context, u pageset.ListedURL, depth uint8) answer {
	warm := admin.Warm{URL: u.URL, Objects: r.Objects && depth < maxDepth, AllRegions: r.AllRegions}
	if r.Objects {
		warm.Page = u.Page
	}
	reply, err := r.client.Warm(ctx, warm)
	return answer{u, depth, reply, err}
}

func (r *run) note(url string, result admin.WarmResult) {
	url, result.Reason = redact.Printable(redact.URL(url)), redact.Printable(result.Reason)
	if r.report.add(url, result); r.Each != nil {
		r.Each(line(url, result))
	}
}

func (r *run) take(a answer) error {
	if refusal, is := errors.AsType[*admin.Refusal](a.err); is && refusal.Code == http.StatusBadRequest {
		a.reply.Results = []admin.WarmResult{{Result: admin.Skipped, Reason: refusal.Message}}
	} else if a.err != nil {
		return a.err
	}
	r.done++
	for _, result := range a.reply.Results {
		r.note(a.url.URL, result)
	}
	r.report.addMissing(a.reply.Missing)
	known := len(r.list.URLs)
	for _, object := range a.reply.Objects {
		if err := r.list.Add(pageset.ListedURL{URL: object, Page: cmp.Or(a.url.Page, a.url.URL)}); errors.Is(err, pageset.ErrListFull) {
			return err
		}
	}
	for place := known; place < len(r.list.URLs); place++ {
		r.depths[place] = a.depth + 1
	}
	return nil
}

// readSitemap adds what a sitemap lists. One that cannot be read counts as a URL that failed or was skipped.
func (r *run) readSitemap(ctx context.Context, u pageset.ListedURL) error {
	if r.sitemaps++; r.sitemaps > maxSitemaps {
		return fmt.Errorf("more sitemaps than the limit of %d", maxSitemaps)
	}
	r.done++
	limited, cancel := context.WithTimeout(ctx, sitemapTimeout)
	defer cancel()
	body, err := r.client.Sitemap(limited, u.URL)
	refusal, refused := errors.AsType[*admin.Refusal](err)
	switch {
	case err == nil:
		defer body.Close()
		const name = "a sitemap"
		err = r.list.AddSitemap(body, name, func(note string) { r.report.addNote(redact.URL(u.URL) + note[len(name):]) })
		if err == nil || errors.Is(err, pageset.ErrListFull) || ctx.Err() != nil {
			return err
		}
		r.note(u.URL, admin.WarmResult{Result: admin.Failed, Reason: err.Error()})
	case refused && (refusal.Code == http.StatusNotFound || refusal.Code == http.StatusBadRequest):
		r.note(u.URL, admin.WarmResult{Result: admin.Skipped, Reason: "a sitemap: " + refusal.Message})
	case refused && refusal.Code == http.StatusBadGateway:
		r.note(u.URL, admin.WarmResult{Result: admin.Failed, Reason: "a sitemap: " + refusal.Message})
	case !refused && ctx.Err() == nil: // It may have broken off. If it is the admin port that has gone, the next URL tells.
		r.note(u.URL, admin.WarmResult{Result: admin.Failed, Reason: "a sitemap: " + err.Error()})
	default:
		return err
	}
	return nil
}
