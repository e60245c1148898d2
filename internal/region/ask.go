package region

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
)

// askTimeout outlasts a region's own wait for its silent nodes.
const askTimeout = 6 * time.Second

// Answer is what one region said to Ask.
type Answer[T any] struct {
	Region string
	Reply  T
	Err    error
}

// Ask puts one question to all regions at once: by own to the node's region, and by other to each of the rest. It
// returns their answers in the file's order, when all calls have returned. A call may be a long stream that
// delivers as it goes. A region that is down or falls silent fails only its own answer.
func Ask[T any](ctx context.Context, w *World, own func(context.Context) (T, error),
	other func(ctx context.Context, region string, conn grpc.ClientConnInterface) (T, error),
) []Answer[T] {
	if w == nil {
		reply, err := own(ctx)
		return []Answer[T]{{Reply: reply, Err: err}}
	}
	list := w.list.Load()
	answers := make([]Answer[T], len(list.regions))
	var calls sync.WaitGroup
	for i, r := range list.regions {
		a := &answers[i]
		a.Region = r.Name
		if at := slices.IndexFunc(list.links, func(l *Link) bool { return l.name == r.Name }); at >= 0 {
			calls.Go(func() { a.Reply, a.Err = other(ctx, r.Name, list.links[at]) })
		} else {
			calls.Go(func() { a.Reply, a.Err = own(ctx) })
		}
	}
	calls.Wait()
	return answers
}

func ownAnswer[T any](w *World, answers []Answer[T]) Answer[T] {
	return answers[slices.IndexFunc(answers, func(a Answer[T]) bool { return a.Region == w.name })]
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return cmp.Or(strings.ToValidUTF8(status.Convert(err).Message(), "\uFFFD"), "it failed")
}

// Status returns the status of the node's region, with that of every region in it. w must not be nil.
func (w *World) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	answers := Ask(ctx, w, func(ctx context.Context) (*api.StatusResponse, error) { return w.ownStatus(ctx, in) },
		func(ctx context.Context, _ string, conn grpc.ClientConnInterface) (*api.StatusResponse, error) {
			ctx, cancel := context.WithTimeout(ctx, askTimeout)
			defer cancel()
			out, err := api.NewRegionServiceClient(conn).RegionStatus(ctx, &api.RegionStatusRequest{Request: new(api.StatusRequest)})
			return out.GetStatus(), err
		})
	own := ownAnswer(w, answers)
	if own.Err != nil {
		return nil, own.Err
	}
	out := proto.CloneOf(own.Reply)
	out.Region, own.Reply.History, own.Reply.TopPages = w.name, nil, nil
	for _, a := range answers {
		r := &api.RegionStatus{Name: a.Region, Status: a.Reply, Error: errorText(a.Err)}
		if l := w.Link(a.Region); l != nil {
			if h := l.Health(); h.Err == nil {
				r.Address, r.RoundTrip = h.Address, durationpb.New(h.RoundTrip)
			}
		}
		out.Regions = append(out.Regions, r)
	}
	compareSettings(out.Regions)
	return out, nil
}

func (w *World) ownStatus(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := w.o.Status(ctx, in)
	if err == nil {
		out.Drained = w.o.Members().Drained()
	}
	return out, err
}

// compareSettings compares each region with the commonest value of each setting. Of values that are as common, that
// of the region listed first counts, so that every node gives the same account.
func compareSettings(regions []*api.RegionStatus) {
	for _, r := range regions {
		for _, key := range slices.Sorted(maps.Keys(r.Status.GetSettings())) {
			votes := map[uint64]int{}
			var digests []uint64
			for _, other := range regions {
				if digest, has := other.Status.GetSettings()[key]; has {
					votes[digest], digests = votes[digest]+1, append(digests, digest)
				}
			}
			usual := slices.MaxFunc(digests, func(a, b uint64) int { return votes[a] - votes[b] })
			if r.Status.Settings[key] != usual && config.SharedByRegions(key) {
				r.Differences = append(r.Differences, key)
			}
		}
	}
}

// Explain returns the account that the node's region gives of an object, with that of every region in it. w must
// not be nil.
func (w *World) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	answers := Ask(ctx, w, func(ctx context.Context) (*api.ExplainResponse, error) { return w.o.Explain(ctx, in) },
		func(ctx context.Context, _ string, conn grpc.ClientConnInterface) (*api.ExplainResponse, error) {
			ctx, cancel := context.WithTimeout(ctx, askTimeout)
			defer cancel()
			out, err := api.NewRegionServiceClient(conn).RegionExplain(ctx, &api.RegionExplainRequest{Request: in})
			return out.GetExplanation(), err
		})
	own := ownAnswer(w, answers)
	if own.Err != nil {
		return nil, own.Err
	}
	out := proto.CloneOf(own.Reply)
	out.Region = w.name
	host, _, _ := strings.Cut(out.Name, "/")
	site := w.list.Load().sites.Site(host)
	for _, a := range answers {
		out.Regions = append(out.Regions, &api.RegionExplanation{
			Name: a.Region, Explanation: a.Reply, Error: errorText(a.Err), Shield: site != nil && site.Shield == a.Region,
		})
	}
	return out, nil
}

func (s service) RegionStatus(ctx context.Context, in *api.RegionStatusRequest) (*api.RegionStatusResponse, error) {
	out, err := s.w.ownStatus(ctx, in.Request)
	return &api.RegionStatusResponse{Status: out}, err
}

func (s service) RegionExplain(ctx context.Context, in *api.RegionExplainRequest) (*api.RegionExplainResponse, error) {
	out, err := s.w.o.Explain(ctx, in.Request)
	return &api.RegionExplainResponse{Explanation: out}, err
}

// Unacknowledged names what is alive but has not acknowledged a purge: edges of the region that took it, and other
// regions.
func Unacknowledged(reply *api.PurgeResponse) []string {
	names := slices.Clone(reply.GetUnacknowledged())
	for _, r := range reply.GetRegions() {
		if r.State == api.RegionPurgeState_REGION_PURGE_STATE_UNACKNOWLEDGED && r.Region != reply.Region {
			names = append(names, "region "+r.Region)
		}
	}
	return names
}
