package cluster

import (
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

func (c *testCluster) killCoordinator() {
	c.awaitGossip()
	c.coordinator.Close()
	for _, e := range c.edges {
		c.eventually("the link ends", func() bool { return e.Link.LinkedSince() == 0 })
	}
}

func TestEdgesFindWhatTheClusterHoldsWithoutACoordinator(t *testing.T) {
	c := newCluster(t, 3)
	holders := map[string]*testEdge{}
	for i := range 30 {
		name := fmt.Sprint("a.test/", i)
		holders[name] = c.edges[i%7%3]
		holders[name].fill(t, name, "body")
	}
	c.killCoordinator()
	newcomer := c.add()
	c.awaitGossip()
	for _, e := range c.edges {
		c.eventually("the newcomer is seen", func() bool { return e.Members.Edges() == 4 })
	}
	for i := range 8 {
		name := fmt.Sprint("a.test/new", i)
		holders[name] = newcomer
		newcomer.fill(t, name, "body")
	}
	for name, holder := range holders {
		for _, entry := range c.edges {
			if got := c.place(entry, name, "a.test/"); got != holder {
				t.Errorf("%s is on %s, and %s seeks it on %s", name, holder.ID(), entry.ID(), got.ID())
			}
		}
	}
}

func TestOldAnswerDoesNotLeadToAnEdgeThatHasReturnedEmpty(t *testing.T) {
	const name = "a.test/moved"
	c := newCluster(t, 3)
	entry, first, heir := c.edges[0], c.edges[1], c.edges[2]
	first.fill(t, name, "body")
	c.killCoordinator()
	if got := c.place(entry, name, ""); got != first {
		t.Fatalf("sought on %s", got.ID())
	}
	heir.fill(t, name, "body")
	first.Leave(c.ctx)
	c.edges[1] = c.start(first.ID(), c.newStore())
	c.eventually("its new life is seen", func() bool {
		e := entry.Members.View().Find(placement.ID(first.ID()))
		return e != nil && e.StartedUnixNano == c.edges[1].Members.Gossip.Self().StartedUnixNano
	})
	if got := c.place(entry, name, ""); got != heir {
		t.Errorf("sought on %s", got.ID())
	}
}

func TestPeerThatIsLateForASearchStaysInUse(t *testing.T) {
	c := newCluster(t, 2, func(cfg *config.Config) { cfg.LocateTimeout = time.Nanosecond })
	entry, holder := c.edges[0], c.edges[1]
	c.killCoordinator()
	object := []uint64{placement.ID("a.test/")}
	holder.fill(t, "a.test/", "body")
	entry.Locator.HoldersOf(object)
	if held := entry.Locator.HeldBy(entry.Members.View().Find(placement.ID(holder.ID())), object, false); !slices.Equal(held, object) {
		t.Error("the peer is bypassed")
	}
}

func resolve(t *testing.T, server, host string) (addrs []string) {
	t.Helper()
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: patience}).Exchange(new(dns.Msg).SetQuestion(host+".", dns.TypeA), server)
	if err != nil {
		t.Fatal(err)
	}
	for _, record := range reply.Answer {
		addrs = append(addrs, record.(*dns.A).A.String())
	}
	slices.Sort(addrs)
	return addrs
}

func TestEdgeSteersAsTheLeaderDidUntilTheHomeLeaves(t *testing.T) {
	c := newCluster(t, 0, func(cfg *config.Config) { cfg.EdgeDNSListen = "127.0.0.1:0" })
	all := []string{"192.0.2.1", "192.0.2.2", "192.0.2.3"}
	for _, ip := range all {
		c.cfg.PublicAddress = net.JoinHostPort(ip, "443")
		c.add()
	}
	c.await(3)
	c.view(c.edges[0], "a.test/", 3)
	home := slices.IndexFunc(c.edges, func(e *testEdge) bool { return e.serves("a.test//0") })
	server := c.edges[(home+1)%3].Steering.Addr()
	var homes []string
	c.eventually("an edge names the home", func() bool {
		homes = resolve(t, server, "a.test")
		return len(homes) == 1
	})
	c.killCoordinator()
	if got := resolve(t, server, "a.test"); !slices.Equal(got, homes) {
		t.Errorf("without a leader: %v, want %v", got, homes)
	}
	if got := resolve(t, server, "unasked.test"); !slices.Equal(got, all) {
		t.Errorf("a name that was never asked for: %v", got)
	}
	home = slices.Index(all, homes[0])
	c.edges[home].Drain(c.ctx)
	c.eventually("the others are named", func() bool {
		return slices.Equal(resolve(t, server, "a.test"), slices.Delete(slices.Clone(all), home, home+1))
	})
}

func TestCoordinatorMemoryBoundsItsTables(t *testing.T) {
	const memory, copies, links = 1 << 20, 1 << 20 / 400, 1 << 20 / 512
	c := newCluster(t, 1, func(cfg *config.Config) { cfg.CoordinatorMemory = memory })
	for i := range 2 * copies {
		c.edges[0].fill(t, fmt.Sprint("a.test/", i), "")
	}
	c.coordinator.Close()
	c.startCoordinator() // It has had the whole inventory once the edge is ready.
	c.await(1)
	for i := range links {
		c.coordinator.AddPage(fmt.Sprint("http://b.test/", i/64), []string{fmt.Sprint("http://b.test/a", i), fmt.Sprint("http://b.test/b", i)})
	}
	status, err := c.coordinator.Status(c.ctx, new(api.StatusRequest))
	c.check(err)
	if status.Objects < copies || status.Objects > copies+links {
		t.Errorf("%d objects, want %d cached ones and at most %d listed", status.Objects, copies, links)
	}
}
