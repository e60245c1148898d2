package gossip

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
)

const secret = "0123456789abcdef0123456789abcdef"

// A network starts nodes of one cluster on a clock that runs twenty times fast.
type network struct {
	t   *testing.T
	cfg config.Config
	// named is what every DNS name resolves to, if anything.
	named atomic.Pointer[netip.Addr]
	// cut is the address of a node that nothing reaches and that reaches nothing.
	cut atomic.Pointer[string]
}

func newNetwork(t *testing.T) *network {
	t.Parallel()
	n := &network{t: t, cfg: config.Default()}
	n.cfg.ClusterName, n.cfg.Gossip, n.cfg.Secret = rand.Text(), "127.0.0.1:0", secret
	return n
}

func (n *network) try(id string, tweak func(*config.Config), join ...string) (*Gossip, error) {
	cfg := n.cfg
	cfg.Join = join
	if tweak != nil {
		tweak(&cfg)
	}
	proof, err := identity.Of(&cfg)
	if err != nil {
		return nil, err
	}
	var own atomic.Pointer[string]
	g, err := start(n.t.Context(), &cfg, Options{
		Self: &api.Member{Id: id, Role: api.Role_ROLE_EDGE}, Identity: proof, Log: slog.New(slog.DiscardHandler),
	}, environment{
		probeInterval: 50 * time.Millisecond, rejoinInterval: 100 * time.Millisecond,
		lookup: func(context.Context, string, string) ([]netip.Addr, error) {
			if addr := n.named.Load(); addr != nil {
				return []netip.Addr{*addr}, nil
			}
			return nil, errors.New("no such host")
		},
		reachable: func(addr string) bool {
			cut, own := n.cut.Load(), own.Load()
			return cut == nil || addr != *cut && (own == nil || *own != *cut)
		},
	})
	if err == nil {
		own.Store(new(address(g)))
		n.t.Cleanup(g.Close)
	}
	return g, err
}

func (n *network) start(id string, tweak func(*config.Config), join ...string) *Gossip {
	n.t.Helper()
	g, err := n.try(id, tweak, join...)
	if err != nil {
		n.t.Fatal(err)
	}
	return g
}

func address(g *Gossip) string { return g.Self().GossipAddress }

func addresses(members Members) (found []string) {
	for _, m := range members {
		found = append(found, m.GossipAddress)
	}
	return found
}

// await returns once each of the nodes, given in order of ID, has seen exactly those.
func (n *network) await(nodes ...*Gossip) {
	n.t.Helper()
	var want []string
	for _, g := range nodes {
		want = append(want, address(g))
	}
	deadline := time.After(time.Minute)
	for _, g := range nodes {
		for members, changed := g.Members(); !slices.Equal(addresses(members), want); members, changed = g.Members() {
			select {
			case <-changed:
			case <-deadline:
				n.t.Fatalf("%s sees %v, want %v", g.Self().Id, addresses(members), want)
			}
		}
	}
}

func TestNodeThatWasCutOffRejoinsByItself(t *testing.T) {
	n := newNetwork(t)
	seed := n.start("a", nil)
	b, c, d := n.start("b", nil, address(seed)), n.start("c", nil, address(seed)), n.start("d", nil, address(seed))
	n.await(seed, b, c, d)
	// With the seed gone, only the memory of lost nodes can end the partition.
	seed.Close()
	n.await(b, c, d)
	n.cut.Store(new(address(d)))
	n.await(b, c)
	n.await(d)
	n.cut.Store(nil)
	n.await(b, c, d)
}

func TestClustersThatStartedApartMerge(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", nil)
	b := n.start("b", nil, address(a))
	_, port, _ := net.SplitHostPort(address(a))
	c := n.start("c", nil, "seeds.test:"+port)
	d := n.start("d", nil, address(c))
	n.await(a, b)
	n.await(c, d)
	n.named.Store(new(netip.MustParseAddr("127.0.0.1")))
	n.await(a, b, c, d)
}

func TestStartWaitsForNeitherSlowNamesInTurnNorASilentSeed(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", nil)
	_, port, _ := net.SplitHostPort(address(a))
	const silent = "127.0.0.1:1"
	cfg := n.cfg
	cfg.Join = []string{"first.test:1", "second.test:" + port}
	proof, _ := identity.Of(&cfg)
	ctx, release := context.WithTimeout(t.Context(), time.Minute)
	defer release()
	second := make(chan struct{})
	sought := sync.OnceFunc(func() { close(second) })
	b, err := start(ctx, &cfg, Options{Self: &api.Member{Id: "b"}, Identity: proof, Log: slog.New(slog.DiscardHandler)}, environment{
		probeInterval: time.Second, rejoinInterval: time.Hour,
		lookup: func(lookup context.Context, _, host string) ([]netip.Addr, error) {
			if host == "second.test" {
				sought()
			}
			select {
			case <-second:
			case <-lookup.Done():
				t.Error("one name had to wait for the other")
			}
			return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
		},
		reachable: func(addr string) bool {
			if addr == silent {
				<-ctx.Done()
			}
			return addr != silent
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	if members, _ := b.Members(); ctx.Err() != nil || len(members) != 2 {
		t.Errorf("started with %v, and %v", members, ctx.Err())
	}
	release()
	b.Close()
}

func TestNodeReturnsUnderItsNameAtANewAddress(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", nil)
	crashed := n.start("b", nil, address(a))
	n.await(a, crashed)
	// The new one starts first, so that it cannot be given the same port.
	returned := n.start("b", nil)
	crashed.Close()
	if _, err := returned.list.Join([]string{address(a)}); err != nil {
		t.Fatal(err)
	}
	n.await(a, returned)
}

func TestAddressThatBelongsToAnotherClusterDoesNotMerge(t *testing.T) {
	for name, differ := range map[string]func(*config.Config){
		"another name":   func(c *config.Config) { c.ClusterName += "x" },
		"another secret": func(c *config.Config) { c.Secret += "x" },
		"no secret":      func(c *config.Config) { c.Secret = "" },
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			ours, theirs := n.start("a", nil), n.start("b", differ)
			for _, pair := range [][2]*Gossip{{ours, theirs}, {theirs, ours}} {
				g := pair[0]
				g.view.mu.Lock()
				g.view.lost[address(pair[1])] = time.Now()
				g.view.mu.Unlock()
				if err := g.join(t.Context(), false); err == nil {
					t.Errorf("%s joined the other cluster", g.Self().Id)
				}
			}
			for _, g := range []*Gossip{ours, theirs} {
				if members, _ := g.Members(); len(members) != 1 {
					t.Errorf("%s sees %v", g.Self().Id, members)
				}
			}
		})
	}
}

func TestNodeThatLeftIsNotDialledAgain(t *testing.T) {
	n := newNetwork(t)
	a := n.start("a", nil)
	b := n.start("b", nil, address(a))
	n.await(a, b)
	b.Update(func(m *api.Member) { m.Draining = true })
	for members, changed := a.Members(); len(members) < 2 || !members[1].Draining; members, changed = a.Members() {
		<-changed
	}
	b.Leave(t.Context())
	n.await(a)
	if lost := a.view.lostAddresses(); len(lost) > 0 {
		t.Errorf("still dialling %v", lost)
	}
}

func TestBadSettingsAreRefusedByName(t *testing.T) {
	n := newNetwork(t)
	taken := address(n.start("a", nil))
	for want, tweak := range map[string]func(*config.Config){
		"needs the cluster secret": func(c *config.Config) { c.Secret, c.Gossip = "", "0.0.0.0:0" },
		"address already in use":   func(c *config.Config) { c.Gossip = taken },
		"is not a host":            func(c *config.Config) { c.Join = []string{"http://a.test:1"} },
		"advertise":                func(c *config.Config) { c.Advertise = "nowhere.test" },
	} {
		if _, err := n.try("b", tweak); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want %q", err, want)
		}
	}
	if _, err := n.try(strings.Repeat("x", 500), nil); err == nil || !strings.Contains(err.Error(), "room for") {
		t.Errorf("an id too long for gossip: %v", err)
	}
}

func TestSeedsGetTheDefaultPort(t *testing.T) {
	got, err := parseSeeds([]string{"edges.test", "edges.test:1", "::1", "[::1]", "[::1]:2"})
	if want := []string{"edges.test:7946", "edges.test:1", "[::1]:7946", "[::1]:7946", "[::1]:2"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("seeds = %v, %v", got, err)
	}
}

func TestGeneratedIDsDifferByAddressAndLastAcrossRestarts(t *testing.T) {
	seen := map[string]bool{}
	for _, c := range []config.Cluster{
		{Gossip: "127.0.0.1:7946"}, {Gossip: "127.0.0.1:7947"}, {Gossip: "127.0.0.2:7946"}, {Gossip: "[::1]:7946"},
		{Gossip: ":7946", Advertise: "192.0.2.1"}, {Gossip: ":7946", Advertise: "192.0.2.2"},
	} {
		id := DefaultID(&config.Config{Cluster: c})
		if again := DefaultID(&config.Config{Cluster: c}); seen[id] || again != id {
			t.Errorf("%s %s is %s, then %s, after %v", c.Gossip, c.Advertise, id, again, seen)
		}
		seen[id] = true
	}
}
