package coordinator

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

const (
	maxPartners    = 10
	inspectTimeout = 2 * time.Second
)

// Explain asks every edge rather than the directory, which knows only IDs and
// nothing of freshness or of what could not be cached.
func (s controlService) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	c := s.c
	if err := checkURL(in.GetUrl()); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	edges := c.linkedEdges()
	if edges == nil {
		return nil, errNotLeading
	}
	name := placement.Name(in.Url)
	out := &api.ExplainResponse{Name: name, Id: placement.ID(name), Placement: c.policyName()}
	var uncached, query string
	found := c.inspect(ctx, edges, &api.InspectRequest{Url: in.Url})
	for _, id := range slices.Sorted(maps.Keys(found)) {
		out.Name, out.Id = found[id].Name, found[id].Object
		if len(out.Routes) == 0 {
			out.Routes = found[id].Routes
		}
		out.Copies = append(out.Copies, found[id].Copies...)
		uncached = cmp.Or(uncached, found[id].UncachedReason)
		if query == "" || len(found[id].Copies) > 0 {
			query = cmp.Or(found[id].QueryReason, query)
		}
	}

	c.mu.Lock()
	x := c.placer.Explain(out.Id)
	out.Degree, out.Pages = uint32(x.Degree), c.pageStatuses(x.Pages)
	partners, shared := c.partnersOf(out.Id, x.Pages)
	holders := map[string]string{}
	for _, id := range partners {
		p := &api.Partner{SharedPages: shared[id], Edges: c.placer.Holders(id)}
		out.Partners = append(out.Partners, p)
		if len(p.Edges) > 0 {
			holders[p.Edges[0]] = edges[p.Edges[0]]
		}
	}
	c.mu.Unlock()

	for _, reply := range c.inspect(ctx, holders, &api.InspectRequest{Objects: partners}) {
		for i, id := range partners {
			out.Partners[i].Name = cmp.Or(out.Partners[i].Name, reply.Names[id])
		}
	}
	out.Partners = slices.DeleteFunc(out.Partners, func(p *api.Partner) bool { return p.Name == "" })
	out.Reason = cmp.Or(query, reason(out, uncached))
	if silent := len(edges) - len(found); silent > 0 {
		out.Reason += fmt.Sprintf(" (%d of %d edges did not answer)", silent, len(edges))
	}
	return out, nil
}

// linkedEdges returns each edge's gRPC address, or nil on standby.
func (c *Coordinator) linkedEdges() map[string]string {
	if !c.lockIfLeading() {
		return nil
	}
	defer c.mu.Unlock()
	edges := make(map[string]string, len(c.term.sessions))
	for id, s := range c.term.sessions {
		edges[id] = s.member.GrpcAddress
	}
	return edges
}

// inspect returns the replies of those edges that answer in time.
func (c *Coordinator) inspect(ctx context.Context, edges map[string]string, in *api.InspectRequest) map[string]*api.InspectResponse {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	var mu sync.Mutex
	replies := map[string]*api.InspectResponse{}
	var calls errgroup.Group
	calls.SetLimit(64)
	for id, addr := range edges {
		calls.Go(func() error {
			reply, err := api.NewEdgeServiceClient(c.nodes.Conn(addr)).Inspect(ctx, in)
			if err == nil {
				mu.Lock()
				replies[id] = reply
				mu.Unlock()
			}
			return err
		})
	}
	if err := calls.Wait(); err != nil {
		c.log.Debug("an edge did not answer an inspection", "error", err)
	}
	return replies
}

// partnersOf picks the cached objects that share most of the pages with one.
func (c *Coordinator) partnersOf(object uint64, pages []placement.PageInfo) (partners []uint64, shared map[uint64]uint32) {
	shared = map[uint64]uint32{}
	var candidates []uint64
	for _, page := range pages {
		for _, id := range c.placer.Objects(page.ID) {
			if shared[id]++; shared[id] == 1 && id != object {
				candidates = append(candidates, id)
			}
		}
	}
	slices.SortStableFunc(candidates, func(a, b uint64) int { return cmp.Compare(shared[b], shared[a]) })
	for _, id := range candidates {
		if len(partners) < maxPartners && c.placer.Cached(id) {
			partners = append(partners, id)
		}
	}
	return partners, shared
}

func reason(x *api.ExplainResponse, uncached string) string {
	var holders []string
	for _, stored := range x.Copies {
		holders = append(holders, stored.Edge)
	}
	holders = slices.Compact(holders)
	switch {
	case len(holders) == 0:
		return cmp.Or(uncached, "it has not been requested, or has been evicted or purged since")
	case x.Placement != placement.Default:
		return "placed by " + x.Placement
	case x.Degree == 0:
		return "it is in no known page, so it was placed by itself"
	}
	for _, page := range x.Pages {
		if !slices.Contains(holders, page.Home) {
			continue
		}
		why := fmt.Sprintf("%s is the home of the page %s", page.Home, cmp.Or(page.Name, fmt.Sprintf("%016x", page.Id)))
		if len(holders) > 1 {
			why += "; other edges have copies to keep their own pages whole, or to share the load"
		}
		return why
	}
	return "it stays where it was filled, as none of its pages has been worth moving it for"
}
