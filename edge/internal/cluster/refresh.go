package cluster

import (
	"context"
	"errors"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/refresher"
)

// RefreshShares asks the coordinator for this edge's part of each origin's refresh budget.
func (n *Node) RefreshShares(ctx context.Context, demands []refresher.Demand) ([]float64, error) {
	l := n.link.Load()
	if l == nil {
		return nil, errors.New("no coordinator")
	}
	in := &api.ShareRefreshRequest{Edge: n.ID()}
	for _, d := range demands {
		in.Demands = append(in.Demands, &api.RefreshDemand{Origin: d.Origin, Urgent: d.Urgent, Gradual: d.Gradual})
	}
	out, err := l.client.ShareRefresh(ctx, in)
	if err == nil && len(out.Shares) != len(demands) {
		return nil, errors.New("the coordinator did not answer each demand")
	}
	return out.GetShares(), err
}
