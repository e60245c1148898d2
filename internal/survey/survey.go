// Package survey asks each node about itself, for the parts of a cluster's status
// that the coordinator does not follow: clients' requests, origins and settings.
package survey

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/rpc"
)

// patience is how long a silent node can hold a status up.
const patience = 2 * time.Second

// Register makes a node answer surveys, unless describe is nil.
func Register(server *grpc.Server, describe func() *api.DescribeResponse) {
	if describe != nil {
		api.RegisterNodeServiceServer(server, service{describe: describe})
	}
}

type service struct {
	api.UnimplementedNodeServiceServer
	describe func() *api.DescribeResponse
}

func (s service) Describe(context.Context, *api.DescribeRequest) (*api.DescribeResponse, error) {
	return s.describe(), nil
}

type answer struct {
	*api.DescribeResponse
	node *api.Member
}

// Complete adds what the members say to a status. It leaves out those that are
// silent, or too old to be asked.
func Complete(ctx context.Context, nodes *rpc.Pool, members []*api.Member, status *api.StatusResponse) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers := make([]answer, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() {
			reply, _ := api.NewNodeServiceClient(nodes.Conn(m.GrpcAddress)).Describe(ctx, new(api.DescribeRequest))
			answers[i] = answer{reply, m}
		})
	}
	calls.Wait()
	byRole := map[api.Role][]answer{}
	for _, a := range answers {
		if a.DescribeResponse != nil {
			byRole[a.node.Role] = append(byRole[a.node.Role], a)
		}
	}
	edges := byRole[api.Role_ROLE_EDGE]
	addClients(status, edges)
	status.Origins = origins(edges)
	status.Differences = slices.Concat(differences(edges), differences(byRole[api.Role_ROLE_COORDINATOR]))
}

func addClients(status *api.StatusResponse, edges []answer) {
	byID, total := map[string]*api.ClientTraffic{}, new(api.ClientTraffic)
	for _, e := range edges {
		byID[e.node.Id], status.Clients = e.Clients, total
		total.Requests += e.Clients.GetRequests()
		total.Errors += e.Clients.GetErrors()
		total.RequestsPerSecond += e.Clients.GetRequestsPerSecond()
		total.ErrorsPerSecond += e.Clients.GetErrorsPerSecond()
	}
	for _, e := range status.Edges {
		e.Clients = byID[e.Id]
	}
}

func origins(edges []answer) (all []*api.OriginStatus) {
	byURL := map[string]*api.OriginStatus{}
	for _, e := range edges {
		for url, up := range e.OriginsUp {
			if byURL[url] == nil {
				byURL[url] = &api.OriginStatus{Url: url}
			}
			if o := byURL[url]; up {
				o.UpOn = append(o.UpOn, e.node.Id)
			} else {
				o.DownOn = append(o.DownOn, e.node.Id)
			}
		}
	}
	for _, url := range slices.Sorted(maps.Keys(byURL)) {
		all = append(all, byURL[url])
	}
	return all
}

// differences compares each node with the commonest value of each setting; of
// values that are as common, with that of the node that has run longest.
func differences(nodes []answer) (found []*api.Difference) {
	type value struct {
		key    string
		digest uint64
	}
	votes := map[value]int{}
	for _, n := range nodes {
		for key, digest := range n.Settings {
			votes[value{key, digest}]++
		}
	}
	usual := map[string]value{}
	for _, n := range slices.SortedStableFunc(slices.Values(nodes), func(a, b answer) int {
		return cmp.Compare(a.node.StartedUnixNano, b.node.StartedUnixNano)
	}) {
		for key, digest := range n.Settings {
			if own := (value{key, digest}); votes[own] > votes[usual[key]] {
				usual[key] = own
			}
		}
	}
	for _, n := range nodes {
		keys := slices.DeleteFunc(slices.Sorted(maps.Keys(n.Settings)), func(key string) bool { return usual[key].digest == n.Settings[key] })
		if len(keys) > 0 {
			found = append(found, &api.Difference{Node: n.node.Id, Settings: keys})
		}
	}
	return found
}
