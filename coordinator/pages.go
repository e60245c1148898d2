package coordinator

import (
	"context"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

func (e edgeService) Learn(_ context.Context, in *api.LearnRequest) (*api.LearnResponse, error) {
	c := e.c
	if !c.lockIfLeading() {
		return nil, errNotLeading
	}
	defer c.mu.Unlock()
	c.takeScan(in)
	return new(api.LearnResponse), nil
}

func (c *Coordinator) takeScan(in *api.LearnRequest) {
	now := time.Now()
	c.outlines.Learn(in, now)
	// Otherwise the first view has yet to be reported, or it is no page.
	if _, isPage := c.pageNames.Get(in.Object); isPage {
		c.placer.Link(in.Object, c.outlines.Links(in.Object, now)...)
	}
}

// viewed keeps up the links that no request may repeat, and the site's homes.
func (c *Coordinator) viewed(v *api.View) {
	now := time.Now()
	c.placer.Link(v.Page, c.outlines.Links(v.Page, now)...)
	c.placer.Link(v.Page, c.given[v.Page]...)
	c.countSiteView(v, now)
}

func (e edgeService) DescribePage(_ context.Context, in *api.DescribePageRequest) (*api.DescribePageResponse, error) {
	c := e.c
	if !c.lockIfLeading() {
		return nil, errNotLeading
	}
	defer c.mu.Unlock()
	now := time.Now()
	out := &api.DescribePageResponse{Hints: c.outlines.Hints(in.Page, now)}
	request := c.request(0, in.Page, placement.Site(in.Host), in.Asker)
	switch {
	case in.Locate && c.placing():
		out.Sources = c.current(c.placer.Locate(request), in.Page, now)
		out.Settled = c.outlines.Settled(in.Page, now) && !slices.ContainsFunc(out.Sources, func(s *api.Source) bool { return slices.Contains(s.Sizes, 0) })
	case in.Pull:
		out.Sources = c.current(c.placer.Sources(in.Page, in.Asker), in.Page, now)
	}
	if in.Prefetch && c.placing() {
		out.Sources = c.addMissing(out.Sources, request, in.Secure, now)
	}
	if in.Steer {
		out.HomeAddress = c.homeAddress(in.Host, in.Asker, now)
	}
	return out, nil
}

// current leaves out the objects that the page has ceased to refer to.
func (c *Coordinator) current(all []placement.Source, page uint64, now time.Time) []*api.Source {
	var sources []*api.Source
	retired := c.outlines.Retired(page, now)
	for _, s := range all {
		source := &api.Source{Edge: s.Edge, Objects: s.Objects[:0], Sizes: s.Sizes[:0]}
		for i, object := range s.Objects {
			if !retired[object] {
				source.Objects, source.Sizes = append(source.Objects, object), append(source.Sizes, s.Sizes[i])
			}
		}
		sources = append(sources, source)
	}
	return sources
}

// addMissing has each object that no edge holds fetched where a request for it would go.
func (c *Coordinator) addMissing(sources []*api.Source, request placement.Request, secure bool, now time.Time) []*api.Source {
	for _, asset := range c.outlines.TakeMissing(request.Page, secure, now) {
		request.Object = placement.ID(asset.Name)
		edge := c.placer.Place(request).Edge
		c.metrics.decisions.Inc()
		i := slices.IndexFunc(sources, func(s *api.Source) bool { return s.Edge == edge })
		if i < 0 {
			i, sources = len(sources), append(sources, &api.Source{Edge: edge})
		}
		sources[i].Missing = append(sources[i].Missing, asset)
	}
	return sources
}
