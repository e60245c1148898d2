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
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.term == nil {
		return nil, errNotLeading
	}
	now := time.Now()
	c.outlines.Learn(in, now)
	// Otherwise the first view has yet to be reported, or it is no page.
	if _, isPage := c.pageNames.Get(in.Object); isPage {
		c.placer.Link(in.Object, c.outlines.Links(in.Object, now)...)
	}
	return new(api.LearnResponse), nil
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
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.term == nil {
		return nil, errNotLeading
	}
	now := time.Now()
	out := &api.DescribePageResponse{Hints: c.outlines.Hints(in.Page, now)}
	if in.Pull {
		out.Sources = c.sources(in, now)
	}
	if in.Prefetch && c.placing() {
		out.Sources = c.addMissing(out.Sources, in, now)
	}
	if in.Steer {
		out.HomeAddress = c.homeAddress(in.Host, in.Asker, now)
	}
	return out, nil
}

func (c *Coordinator) sources(in *api.DescribePageRequest, now time.Time) []*api.Source {
	var sources []*api.Source
	retired := c.outlines.Retired(in.Page, now)
	for _, s := range c.placer.Sources(in.Page, in.Asker) {
		source := &api.Source{Edge: s.Edge}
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
func (c *Coordinator) addMissing(sources []*api.Source, in *api.DescribePageRequest, now time.Time) []*api.Source {
	request := placement.Request{Page: in.Page, Site: placement.Site(in.Host), Asker: in.Asker}
	for _, asset := range c.outlines.TakeMissing(in.Page, in.Secure, now) {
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
