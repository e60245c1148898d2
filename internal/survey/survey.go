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

func (s service) Describe(_ context.Context, in *api.DescribeRequest) (*api.DescribeResponse, error) {
	out := s.describe()
	if !in.GetHistory() {
		out.History = nil
	}
	return out, nil
}

type answer struct {
	*api.DescribeResponse
	node *api.Member
}

// Complete adds what the members say to a status. It leaves out those that are
// silent, or too old to be asked.
func Complete(ctx context.Context, nodes *rpc.Pool, members []*api.Member, in *api.StatusRequest, status *api.StatusResponse) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers := make([]answer, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() {
			reply, _ := api.NewNodeServiceClient(nodes.Conn(m.GrpcAddress)).Describe(ctx, &api.DescribeRequest{History: in.GetHistory()})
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
	addHistories(status, edges)
	status.Origins = origins(edges)
	status.Differences = slices.Concat(differences(edges), differences(byRole[api.Role_ROLE_COORDINATOR]))
	status.Settings = usualSettings(edges)
}

func plus(a, b *api.ClientTraffic) *api.ClientTraffic {
	return &api.ClientTraffic{
		Requests:          a.GetRequests() + b.GetRequests(),
		Errors:            a.GetErrors() + b.GetErrors(),
		RequestsPerSecond: a.GetRequestsPerSecond() + b.GetRequestsPerSecond(),
		ErrorsPerSecond:   a.GetErrorsPerSecond() + b.GetErrorsPerSecond(),
		BytesPerSecond:    a.GetBytesPerSecond() + b.GetBytesPerSecond(),
		HopBytesPerSecond: a.GetHopBytesPerSecond() + b.GetHopBytesPerSecond(),
	}
}

func addClients(status *api.StatusResponse, edges []answer) {
	byID := map[string]*api.ClientTraffic{}
	for _, e := range edges {
		byID[e.node.Id], status.Clients = e.Clients, plus(status.Clients, e.Clients)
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

// usualSettings returns the commonest digest of each setting; of those that are
// as common, that of the node that has run longest.
func usualSettings(nodes []answer) map[string]uint64 {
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
	usual, most := map[string]uint64{}, map[string]int{}
	for _, n := range slices.SortedStableFunc(slices.Values(nodes), func(a, b answer) int {
		return cmp.Compare(a.node.StartedUnixNano, b.node.StartedUnixNano)
	}) {
		for key, digest := range n.Settings {
			if n := votes[value{key, digest}]; n > most[key] {
				usual[key], most[key] = digest, n
			}
		}
	}
	return usual
}

func differences(nodes []answer) (found []*api.Difference) {
	usual := usualSettings(nodes)
	for _, n := range nodes {
		keys := slices.DeleteFunc(slices.Sorted(maps.Keys(n.Settings)), func(key string) bool { return usual[key] == n.Settings[key] })
		if len(keys) > 0 {
			found = append(found, &api.Difference{Node: n.node.Id, Settings: keys})
		}
	}
	return found
}
