package cluster

import (
	"context"
	"errors"

	"github.com/covey-cdn/covey/api"
)

// RefreshShares asks the coordinator for this edge's part of each origin's refresh budget.
func (n *Node) RefreshShares(ctx context.Context, demands []*api.RefreshDemand) ([]float64, error) {
	l := n.link.Load()
	if l == nil {
		return nil, errors.New("no coordinator")
	}
	out, err := l.client.ShareRefresh(ctx, &api.ShareRefreshRequest{Edge: n.ID(), Demands: demands})
	if err == nil && len(out.Shares) != len(demands) {
		return nil, errors.New("the coordinator did not answer each demand")
	}
	return out.GetShares(), err
}
