package main

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// direct uses no proxy, and is only ever given a container's address.
var direct = &http.Transport{MaxIdleConnsPerHost: probesAtOnce, ResponseHeaderTimeout: 30 * time.Second}

const probesAtOnce = 8

// ageMargin covers Age's rounding to whole seconds, twice over for a peer hop.
const ageMargin = 3 * time.Second

// holdsCopyFrom reports whether the cluster, asked through an edge, answers for
// an object with a copy that it fetched before the given time. It fills nothing.
func holdsCopyFrom(ctx context.Context, edge *node, page *pageset.Page, name string, before time.Time) (bool, error) {
	host, path, _ := strings.Cut(name, "/")
	request, err := http.NewRequestWithContext(ctx, http.MethodHead, edge.url()+"/"+path, nil)
	if err != nil {
		return false, err
	}
	request.Host = host
	request.Header.Set("Cache-Control", "only-if-cached")
	request.Header.Set("Referer", "http://"+page.Name)
	response, err := direct.RoundTrip(request)
	if err != nil {
		return false, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusGatewayTimeout {
		return false, nil
	}
	age, err := strconv.Atoi(response.Header.Get("Age"))
	if err != nil || response.StatusCode != http.StatusOK {
		return false, fmt.Errorf("probe of %s: %s with Age %q", name, response.Status, response.Header.Get("Age"))
	}
	return time.Duration(age)*time.Second > time.Since(before)+ageMargin, nil
}

// census says, for each page and each of its objects, whether holdsCopyFrom holds.
func (c *cluster) census(ctx context.Context, edge *node, before time.Time) ([][]bool, error) {
	held := make([][]bool, len(c.set.Pages))
	probes, ctx := errgroup.WithContext(ctx)
	probes.SetLimit(probesAtOnce)
	for p := range c.set.Pages {
		page := &c.set.Pages[p]
		held[p] = make([]bool, len(page.Objects))
		probes.Go(func() (err error) {
			for i, object := range page.Objects {
				if held[p][i], err = holdsCopyFrom(ctx, edge, page, c.set.Objects[object].Name, before); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return held, probes.Wait()
}

// hotPages are viewed so often that both sides of a partition hold them.
func (c *cluster) hotPages() []pageset.Page { return c.set.Pages[:min(20, len(c.set.Pages))] }

// purgeHotPages purges the hot pages' documents through an edge. An edge that
// is cut off cannot acknowledge, so being recorded is enough.
func (c *cluster) purgeHotPages(ctx context.Context, edge *node) (sequence uint64, err error) {
	var purge admin.Purge
	for _, page := range c.hotPages() {
		purge.URLs = append(purge.URLs, page.URL)
	}
	result, err := edge.admin.Purge(ctx, purge)
	if result.Sequence == 0 {
		return 0, fmt.Errorf("the purge was not recorded: %w", err)
	}
	return result.Sequence, nil
}

// oldDocuments counts the edges' answers for hot pages that date from before a time.
func (c *cluster) oldDocuments(ctx context.Context, edges []*node, before time.Time) (count int, err error) {
	for _, edge := range edges {
		for _, page := range c.hotPages() {
			old, err := holdsCopyFrom(ctx, edge, &page, page.Name, before)
			if err != nil {
				return 0, err
			}
			if old {
				count++
			}
		}
	}
	return count, nil
}
