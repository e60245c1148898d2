package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

// visitors load a site's pages with the headers and in the order of a browser, far faster than one. Each view
// is by a new visitor, over a connection of its own. A font's Referer is its stylesheet, and to another host a Referer
// is only an origin.
type visitors struct {
	site *site

	mu                          sync.Mutex
	views, requests, hits, seen int // seen sums the distinct edges of each view
	bytes                       int64
}

// warm fills caches with other views than those that are measured.
func warm(site *site, stages ...*stage) error {
	for _, s := range stages {
		if _, err := s.visit(site, s.warmViews, s.seed+1); err != nil {
			return fmt.Errorf("warming %s: %w", s.name, err)
		}
	}
	return nil
}

// visit makes some page views, four at a time.
func (s *stage) visit(site *site, views int, seed uint64) (*visitors, error) {
	return s.visitFrom(site, 0, views, seed)
}

// visitFrom leaves out the first views of the draw.
func (s *stage) visitFrom(site *site, first, views int, seed uint64) (*visitors, error) {
	v := &visitors{site: site}
	group, ctx := errgroup.WithContext(s.life)
	group.SetLimit(4)
	pages, balancer, edges := pageset.NewZipf(len(s.set.Pages), s.theta, seed), rand.New(rand.NewPCG(seed, 0)), s.addrs()
	for n := 0; n < first+views && ctx.Err() == nil; n++ {
		view := &view{visitors: v, agent: fmt.Sprint("visitor/", n), edge: edges[balancer.IntN(len(edges))], holders: map[string]bool{}}
		page := &s.set.Pages[pages.Next()]
		if n < first {
			continue
		}
		group.Go(func() (err error) {
			if s.steered {
				if view.edge, err = s.machines.home(ctx, hostOf(&s.set.Objects[page.Objects[0]])); err != nil {
					return err
				}
			}
			return view.load(ctx, page)
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return v, s.life.Err()
}

func (v *visitors) edgesPerPage() string {
	return fmt.Sprintf("%.2f", float64(v.seen)/float64(v.views))
}

type view struct {
	*visitors
	agent, edge string
	transport   *http.Transport
	page        *pageset.Object
	holders     map[string]bool
}

func (v *view) load(ctx context.Context, page *pageset.Page) error {
	v.transport = &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true, DisableCompression: true}
	defer v.transport.CloseIdleConnections()
	objects := v.site.set.Objects
	v.page = &objects[page.Objects[0]]
	if err := v.get(ctx, v.page, nil); err != nil {
		return err
	}
	declarers := v.site.declarers(page)
	for _, behindSheet := range []bool{false, true} {
		var wave errgroup.Group
		wave.SetLimit(100)
		for _, o := range page.Objects[1:] {
			referrer := v.page
			sheet, declared := declarers[o]
			if declared {
				referrer = &objects[sheet]
			}
			if declared == behindSheet {
				wave.Go(func() error { return v.get(ctx, &objects[o], referrer) })
			}
		}
		if err := wave.Wait(); err != nil {
			return err
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.views, v.seen = v.views+1, v.seen+len(v.holders)
	return nil
}

func hostOf(o *pageset.Object) string { return o.Name[:strings.IndexByte(o.Name, '/')] }

func (v *view) get(ctx context.Context, object, referrer *pageset.Object) error {
	host := hostOf(object)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+v.edge+object.Name[len(host):], nil)
	if err != nil {
		return err
	}
	destination, relation := "document", "none"
	if referrer != nil {
		if destination = object.Type; destination != "style" && destination != "script" && destination != "font" {
			destination = "image"
		}
		if relation = "same-origin"; host != hostOf(v.page) {
			relation = "same-site"
		}
		if request.Header.Set("Referer", referrer.URL); host != hostOf(referrer) {
			request.Header.Set("Referer", "https://"+hostOf(referrer)+"/")
		}
	}
	request.Host = host
	request.Header.Set("User-Agent", v.agent)
	request.Header.Set("Sec-Fetch-Dest", destination)
	request.Header.Set("Sec-Fetch-Site", relation)
	response, err := v.transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	size, err := io.Copy(io.Discard, response.Body)
	if err != nil {
		return fmt.Errorf("%s: %w", object.URL, err)
	} else if response.StatusCode != http.StatusOK || size < object.Size {
		return fmt.Errorf("%s: status %d with %d of %d bytes", object.URL, response.StatusCode, size, object.Size)
	}
	first, _, _ := strings.Cut(response.Header.Get("Cache-Status"), ",")
	holder, parameters, _ := strings.Cut(first, ";")
	v.mu.Lock()
	defer v.mu.Unlock()
	v.requests, v.bytes = v.requests+1, v.bytes+size
	if v.holders[holder] = true; strings.HasPrefix(parameters, " hit") {
		v.hits++
	}
	return nil
}
