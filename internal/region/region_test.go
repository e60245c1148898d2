package region

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/run/delay"
)

const patience = time.Minute

// A node is a World with a cluster that the test makes up.
type node struct {
	*World
	cfg     config.Config
	self    *api.Member
	members atomic.Pointer[gossip.Members]
}

type setup struct {
	id, region, secret string
	// others are the addresses of each other region.
	others  map[string][]string
	timeout time.Duration
	lookup  func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// transfers has the node answer EdgeService.
	transfers bool
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var wholeRegion = gossip.Members{{Role: api.Role_ROLE_EDGE}, {Role: api.Role_ROLE_COORDINATOR, Term: 1}}

func start(t *testing.T, s setup) *node {
	t.Helper()
	n := &node{cfg: config.Default()}
	n.cfg.Region, n.cfg.RegionListen, n.cfg.RegionTimeout = s.region, "127.0.0.1:0", cmp.Or(s.timeout, patience)
	n.cfg.Regions = []config.Region{{Name: s.region}}
	if s.others == nil {
		s.others = map[string][]string{"us": nil}
	}
	for name, addresses := range s.others {
		n.cfg.Regions = append(n.cfg.Regions, config.Region{Name: name, Addresses: addresses})
	}
	id := must(identity.New(cmp.Or(s.secret, "the secret of all regions")))
	ln, server, pool := must(rpc.Listen(&n.cfg, id)), rpc.NewServer("test", id), rpc.NewPool(rpc.Dialer{Cluster: "test", Identity: id})
	n.self = &api.Member{Id: s.id, Role: api.Role_ROLE_EDGE, GrpcAddress: ln.Addr().String()}
	n.members.Store(&wholeRegion)
	n.World = must(Open(&n.cfg, Options{
		Identity: id, Server: server, Nodes: pool, Log: slog.New(slog.DiscardHandler), lookup: s.lookup,
		Self: func() *api.Member { return n.self }, Members: func() gossip.Members { return *n.members.Load() },
	}))
	if s.transfers {
		api.RegisterEdgeServiceServer(n.World, transfers{})
	}
	go func() { _ = server.Serve(ln) }()
	n.Serve()
	t.Cleanup(func() {
		n.Close()
		server.Stop()
		pool.Close()
	})
	return n
}

// transfers sends as many bytes for each object as its ID says, and then fails.
type transfers struct {
	api.UnimplementedEdgeServiceServer
}

func (transfers) Transfer(in *api.TransferRequest, stream api.EdgeService_TransferServer) error {
	for _, size := range in.Objects {
		if err := stream.Send(&api.TransferResponse{Data: slices.Repeat([]byte{byte(size)}, int(size))}); err != nil {
			return err
		}
	}
	return status.Error(codes.DataLoss, "that was all")
}

func (transfers) Inspect(_ context.Context, in *api.InspectRequest) (*api.InspectResponse, error) {
	return &api.InspectResponse{Name: in.Url}, nil
}

func caller(t *testing.T, addresses ...string) *Link {
	return start(t, setup{region: "us", others: map[string][]string{"eu": addresses}}).Link("eu")
}

func await(t *testing.T, l *Link, what string, holds func(Health) bool) Health {
	t.Helper()
	for giveUp := time.After(patience); ; {
		if h := l.Health(); holds(h) {
			return h
		}
		select {
		case <-time.Tick(2 * time.Millisecond):
		case <-giveUp:
			t.Fatalf("gave up waiting until %s: %+v", what, l.Health())
		}
	}
}

func reaches(id string) func(Health) bool {
	return func(h Health) bool { return h.Report.GetNode() == id }
}

func down(h Health) bool { return h.Err != nil && !errors.Is(h.Err, errUntried) }

func proxy(t *testing.T, to ...string) *delay.Proxy {
	p := must(delay.Start(func() []string { return to }, 0))
	t.Cleanup(p.Close)
	return p
}

func TestLinkFailsOverToAnotherAddress(t *testing.T) {
	t.Parallel()
	nodes := map[string]*node{"a": start(t, setup{id: "a", region: "eu"}), "b": start(t, setup{id: "b", region: "eu"})}
	ways := map[string]*delay.Proxy{"a": proxy(t, nodes["a"].Addr()), "b": proxy(t, nodes["b"].Addr())}
	l := caller(t, ways["a"].Addr(), ways["b"].Addr())
	first := await(t, l, "it links", Health.Serving).Report.Node
	second := map[string]string{"a": "b", "b": "a"}[first]
	ways[first].Cut()
	await(t, l, "it fails over", func(h Health) bool {
		if !h.Serving() {
			t.Fatalf("the region was taken for dead while one address worked: %v", h.Err)
		}
		return h.Report.Node == second
	})
	ways[second].Cut()
	await(t, l, "it is down", down)
	if _, err := api.NewEdgeServiceClient(l).Inspect(t.Context(), new(api.InspectRequest)); status.Code(err) != codes.Unavailable {
		t.Errorf("a call to a dead region: %v", err)
	}
	ways[first].Heal()
	await(t, l, "it returns", reaches(first))
}

func TestSilentAddressIsPassedOver(t *testing.T) {
	t.Parallel()
	eu := start(t, setup{id: "a", region: "eu"})
	hung := proxy(t, eu.Addr())
	hung.Hang()
	if h := await(t, caller(t, hung.Addr(), hung.Addr(), eu.Addr()), "it links", Health.Serving); h.Address != eu.Addr() {
		t.Errorf("it uses %s", h.Address)
	}
}

func TestHungRegionEndsCallsAndIsProbedUntilItHeals(t *testing.T) {
	t.Parallel()
	way := proxy(t, start(t, setup{id: "a", region: "eu", transfers: true}).Addr())
	l := start(t, setup{region: "us", others: map[string][]string{"eu": {way.Addr()}}, timeout: 500 * time.Millisecond}).Link("eu")
	await(t, l, "it links", Health.Serving)
	way.Hang()
	if _, err := api.NewEdgeServiceClient(l).Inspect(t.Context(), new(api.InspectRequest)); err == nil {
		t.Error("a call came through")
	}
	await(t, l, "it is down", func(h Health) bool { return down(h) && strings.Contains(h.Err.Error(), "silent") })
	way.Heal()
	await(t, l, "it returns", Health.Serving)
}

func TestNameIsLookedUpAgainAndAllItsAnswersAreTried(t *testing.T) {
	t.Parallel()
	_, port, _ := net.SplitHostPort(start(t, setup{id: "a", region: "eu"}).Addr())
	var exists atomic.Bool
	l := start(t, setup{region: "us", others: map[string][]string{"eu": {"eu.test:" + port}}, lookup: func(_ context.Context, _, host string) ([]netip.Addr, error) {
		if !exists.Load() {
			return nil, &net.DNSError{Err: "no such host", Name: host}
		}
		return []netip.Addr{netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.3")}, nil
	}}).Link("eu")
	if h := await(t, l, "it fails", down); !strings.Contains(h.Err.Error(), "eu.test: no such host") {
		t.Errorf("error = %v", h.Err)
	}
	exists.Store(true)
	await(t, l, "it links", reaches("a"))
}

func TestLinkLeavesANodeThatIsCutOffFromItsRegion(t *testing.T) {
	t.Parallel()
	a, b := start(t, setup{id: "a", region: "eu"}), start(t, setup{id: "b", region: "eu"})
	alone := wholeRegion[:1]
	b.members.Store(&alone)
	l := start(t, setup{region: "us", others: map[string][]string{"eu": {a.Addr(), b.Addr()}}, timeout: time.Second}).Link("eu")
	await(t, l, "it links", reaches("a"))
	a.members.Store(&alone)
	b.members.Store(&wholeRegion)
	await(t, l, "it moves", reaches("b"))
}

func TestWrongSettingsAreNamed(t *testing.T) {
	t.Parallel()
	plain, secure := httptest.NewServer(nil), httptest.NewUnstartedServer(nil)
	secure.Config.ErrorLog, secure.EnableHTTP2 = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError), true
	secure.StartTLS()
	defer plain.Close()
	defer secure.Close()
	for address, want := range map[string]string{
		start(t, setup{region: "eu", secret: "some other secret, by mistake"}).Addr(): "has another secret",
		start(t, setup{region: "ap"}).Addr():                                          "is not in region eu: it is in region ap",
		start(t, setup{region: "eu", others: map[string][]string{"ap": nil}}).Addr():  `region eu does not have "us" among its other regions`,
		start(t, setup{region: "eu"}).self.GrpcAddress:                                "is not a region port",
		plain.Listener.Addr().String():                                                "is not a region port",
		secure.Listener.Addr().String():                                               "is not a region port",
	} {
		l := caller(t, address)
		await(t, l, "the error says: "+want, func(h Health) bool { return isMisconfigured(h.Err) && strings.Contains(h.Err.Error(), want) })
		l.stop()
	}
}

func TestCallIsPassedOnToAnEdgeThatHasTheService(t *testing.T) {
	t.Parallel()
	edge, entry := start(t, setup{id: "edge", region: "eu", transfers: true}), start(t, setup{id: "coordinator", region: "eu"})
	entry.members.Store(&gossip.Members{edge.self})
	client := api.NewEdgeServiceClient(caller(t, entry.Addr()))
	if out, err := client.Inspect(t.Context(), &api.InspectRequest{Url: "u"}); out.GetName() != "u" {
		t.Errorf("a unary call: %v, %v", out, err)
	}
	sizes := []uint64{1, 70_001, 3, 1<<20 + 5, 70_002}
	stream := must(client.Transfer(t.Context(), &api.TransferRequest{Objects: sizes}))
	for _, size := range sizes {
		if got := must(stream.Recv()).Data; !slices.Equal(got, slices.Repeat([]byte{byte(size)}, int(size))) {
			t.Errorf("the message of %d bytes came changed, with %d", size, len(got))
		}
	}
	if _, err := stream.Recv(); status.Code(err) != codes.DataLoss {
		t.Errorf("the stream ended with %v", err)
	}

	follow := must(api.NewRegionLogServiceClient(caller(t, entry.Addr())).Follow(t.Context()))
	if _, err := follow.Recv(); errors.Is(err, io.EOF) || !strings.Contains(err.Error(), "no coordinator of region eu") {
		t.Errorf("a call for the leader, without one: %v", err)
	}
}

func TestReloadChangesOnlyTheLinksThatChanged(t *testing.T) {
	t.Parallel()
	eu, ap, moved := start(t, setup{id: "eu", region: "eu"}), start(t, setup{id: "ap", region: "ap"}), start(t, setup{id: "moved", region: "ap"})
	us := start(t, setup{region: "us", others: map[string][]string{"eu": {eu.Addr()}, "ap": {ap.Addr()}, "sa": nil}})
	toEU, toAP := us.Link("eu"), us.Link("ap")
	await(t, toAP, "it links", reaches("ap"))
	cfg := us.cfg
	cfg.Regions = []config.Region{{Name: "us"}, {Name: "eu", Addresses: []string{eu.Addr()}}, {Name: "ap", Addresses: []string{moved.Addr()}}}
	if us.Reload(&cfg); us.Link("eu") != toEU || us.Link("sa") != nil || us.Link("us") != nil {
		t.Error("the links are not those of the new list")
	}
	await(t, us.Link("ap"), "it follows the address", reaches("moved"))
	await(t, toAP, "the old link ends", down)
}

func TestLacking(t *testing.T) {
	at := func(log int64, sequence uint64) *api.LogPosition {
		return &api.LogPosition{Log: log, Sequence: sequence}
	}
	own := &api.WorldPosition{Regions: map[string]*api.LogPosition{"same": at(1, 5), "ahead": at(1, 6), "behind": at(1, 4), "old": at(1, 9), "new": at(2, 9), "more": at(1, 1)}}
	other := &api.WorldPosition{Regions: map[string]*api.LogPosition{"same": at(1, 5), "ahead": at(1, 5), "behind": at(1, 5), "old": at(2, 0), "new": at(1, 0), "unmet": at(1, 0)}}
	if got := slices.Sorted(Lacking(own, other)); !slices.Equal(got, []string{"behind", "new", "old", "unmet"}) {
		t.Errorf("lacking = %v", got)
	}
}
