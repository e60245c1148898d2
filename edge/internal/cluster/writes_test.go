package cluster

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
)

// A standIn is between one edge and a peer. It can freeze, and can pass for an earlier release.
type standIn struct {
	api.UnimplementedEdgeServiceServer
	api.UnimplementedWriteServiceServer
	peer    *testEdge
	earlier bool
	awake   sync.RWMutex // locked while frozen
	calls   atomic.Int64

	mu     sync.Mutex
	tokens []uint64
}

func (c *testCluster) interpose(from, to *testEdge, earlier bool) *standIn {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	c.check(err)
	s, server := &standIn{peer: to, earlier: earlier}, grpc.NewServer()
	api.RegisterEdgeServiceServer(server, s)
	api.RegisterWriteServiceServer(server, s)
	go func() { _ = server.Serve(ln) }()
	c.t.Cleanup(server.Stop)
	from.wire.detour(to.Members.Gossip.Self().GrpcAddress, ln.Addr().String())
	return s
}

// freeze returns the function that wakes it.
func (s *standIn) freeze() func() {
	s.awake.Lock()
	return sync.OnceFunc(s.awake.Unlock)
}

func (s *standIn) Invalidate(ctx context.Context, in *api.InvalidateRequest) (*api.InvalidateResponse, error) {
	if len(in.Purges) > 0 {
		s.calls.Add(1)
	}
	s.awake.RLock()
	defer s.awake.RUnlock()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if !s.earlier {
		return s.peer.Writes.take(in), nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range in.Purges {
		s.tokens = append(s.tokens, p.Token)
	}
	s.peer.Writes.take(&api.InvalidateRequest{Purges: in.Purges})
	return new(api.InvalidateResponse), nil
}

func (s *standIn) Reclaim(ctx context.Context, in *api.ReclaimRequest) (*api.ReclaimResponse, error) {
	s.awake.RLock()
	defer s.awake.RUnlock()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return s.peer.Writes.Reclaim(ctx, in)
}

func (e *testEdge) agreesOn(name string) bool {
	e.Writes.mu.Lock()
	defer e.Writes.mu.Unlock()
	e.Writes.current()
	return e.Writes.agreements.covering(scopesOf(name), store.Now()) != nil
}

func (c *testCluster) agree(writer *testEdge, name string) {
	c.eventually("the edges agree", func() bool {
		writer.Writes.Invalidate(c.ctx, written(name))
		return writer.agreesOn(name)
	})
}

func (e *testEdge) mayShare(name string) bool {
	claim := e.Writes.Claim(name, true)
	defer claim.End()
	return claim.Share()
}

func impatient(cfg *config.Config) { cfg.PeerTimeout = 500 * time.Millisecond }

func TestWritesStopWaitingForAFrozenPeerAndItHasThemOnWaking(t *testing.T) {
	for name, withCoordinator := range map[string]bool{"with a coordinator": true, "without": false} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, impatient)
			c.awaitGossip()
			writer, healthy, frozen := c.edges[0], c.edges[1], c.edges[2]
			between := c.interpose(writer, frozen, false)
			c.fillAll("a.test/first", "a.test/later", "a.test/awake", "a.test/kept")
			if c.cutOff(frozen); !withCoordinator {
				c.coordinator.Close()
				c.eventually("the link has ended", func() bool { return writer.Link.link.Load() == nil })
			}
			wake := between.freeze()
			defer wake()
			writer.Writes.Invalidate(c.ctx, written("a.test/first"))
			if heard := writer.Writes.tell(writer.Writes.newRequest()); !heard.missed || slices.Contains(heard.informed, frozen.Members.View().Self.Run()) ||
				slices.ContainsFunc(heard.awaited, func(r *recipient) bool { return r.run == frozen.Members.View().Self.Run() }) {
				t.Errorf("after one write has waited in vain, the next would find %+v", heard)
			}
			writer.Writes.Invalidate(c.ctx, written("a.test/later"))
			if calls := between.calls.Load(); calls > 1 {
				t.Errorf("%d writes called the frozen peer", calls)
			}
			c.eventually("the healthy peer has both", func() bool { return !healthy.serves("a.test/first") && !healthy.serves("a.test/later") })

			wake()
			frozen.wire.mend()
			c.eventually("it has what it missed, and no more", func() bool {
				return frozen.standing("a.test/first") == store.Purged && frozen.standing("a.test/later") == store.Purged && frozen.serves("a.test/kept")
			})
			c.eventually("writes wait for it again", func() bool {
				heard := writer.Writes.tell(writer.Writes.newRequest())
				return !heard.missed || len(heard.awaited) > 0
			})
		})
	}
}

func TestAgreedWriteNeedsNoPeerAndNoRecord(t *testing.T) {
	c := newCluster(t, 2)
	writer := c.edges[0]
	between := c.interpose(writer, c.edges[1], false)
	c.agree(writer, "a.test/login")
	writer.Writes.flush(c.ctx)
	defer between.freeze()()
	calls := between.calls.Load()
	for range 100 {
		writer.Writes.Invalidate(c.ctx, written("a.test/login"))
	}
	if more, record := between.calls.Load()-calls, writer.Writes.backlog.next(); more > 0 || record != nil {
		t.Errorf("%d calls, and the record %v", more, record)
	}
}

func TestDelegationBindsUntilASilentWriterAnswersOrIsGone(t *testing.T) {
	c := newCluster(t, 2, impatient)
	writer, reader := c.edges[0], c.edges[1]
	between := c.interpose(reader, writer, false)
	c.agree(writer, "a.test/page")
	wake := between.freeze()
	if reader.mayShare("a.test/page") || !reader.mayShare("a.test/other") {
		t.Error("while the writer is frozen, want only the delegated name kept from the store")
	}
	wake()
	c.eventually("the writer has answered", func() bool { return reader.mayShare("a.test/page") })
	if writer.agreesOn("a.test/page") {
		t.Error("the writer still withholds its writes")
	}

	c.agree(writer, "a.test/form")
	reader.wire.block(writer.Members.Gossip.Self().GrpcAddress)
	reader.wire.mend()
	writer.Leave(c.ctx)
	c.eventually("the delegation has gone with the writer", func() bool { return reader.mayShare("a.test/form") })
}

func TestAgreementInUseIsRenewedAndAnIdleOneEnds(t *testing.T) {
	c := newCluster(t, 2)
	writer := c.edges[0]
	c.agree(writer, "a.test/login")
	later := func(d time.Duration) store.Time { return store.Now().Add(d) }
	writer.Writes.renew(later(agreementLife * 3 / 4))
	v := writer.Writes
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.agreements.covering(scopesOf("a.test/login"), later(agreementLife*3/2)) == nil {
		t.Error("it was not renewed")
	}
	if v.agreements.due(later(2 * agreementLife)); len(v.agreements.byScope) > 0 {
		t.Error("it outlived its delegations")
	}
}

func TestReclaimThatOvertakesTheDelegationsPreventsTheAgreement(t *testing.T) {
	table, s, now := newAgreements(), scopesOf("a.test/login"), store.Now()
	table.propose(s, now)
	asks := table.propose(s, now)
	delete(table.byScope, s[0])
	if table.settle(asks, func(uint64) bool { return true }, now); len(asks) != 1 || table.covering(s, now) != nil {
		t.Errorf("asked for %v, and agreed %v", asks, table.byScope)
	}
}

func TestPeerOfAnEarlierReleaseIsToldOfEveryWriteAndOfEveryLoggedToken(t *testing.T) {
	c := newCluster(t, 2)
	writer := c.edges[0]
	between := c.interpose(writer, c.edges[1], true)
	c.awaitGossip()
	c.coordinator.Close()
	c.eventually("the link has ended", func() bool { return writer.Link.link.Load() == nil })
	const writes = 200
	for i := range writes {
		writer.Writes.Invalidate(c.ctx, written(fmt.Sprint("a.test/collect?", i)))
	}
	if calls := between.calls.Load(); calls != writes {
		t.Errorf("it had %d of %d writes", calls, writes)
	}
	writer.Writes.backlog.hurry()
	record := writer.Writes.backlog.next()
	c.startCoordinator()
	c.eventually("the writes are logged", func() bool {
		writer.Writes.flush(c.ctx)
		return len(writer.Writes.backlog.unlogged()) == 0
	})
	between.mu.Lock()
	defer between.mu.Unlock()
	if len(record) == 0 || slices.ContainsFunc(record, func(p *api.Purge) bool { return !slices.Contains(between.tokens, p.Token) }) {
		t.Errorf("it would apply some of %d logged purges again", len(record))
	}
}

func TestOverflowWithoutACoordinatorCostsOnlyAnAbsentEdgeAndOnlyTheFloodsLike(t *testing.T) {
	c := newCluster(t, 3, durable(t))
	c.awaitGossip()
	writer, absent := c.edges[0], c.edges[2]
	c.fillAll("a.test/collect?kept", "a.test/written", "a.test/page", "b.test/page")
	absent.Leave(c.ctx)
	c.eventually("it has left", func() bool { return writer.Members.Edges() == 2 })
	c.coordinator.Close()
	c.eventually("the link has ended", func() bool { return writer.Link.link.Load() == nil })
	for batch := range 2 * writer.Writes.backlog.pending.maxIDs / 1000 {
		var purges []*api.Purge
		for i := range 1000 {
			purges = append(purges, written(fmt.Sprint("a.test/collect?", batch, "-", i)))
		}
		writer.Writes.Invalidate(c.ctx, purges...)
	}
	writer.Writes.Invalidate(c.ctx, written("a.test/written"))
	c.edges = c.edges[:2]
	c.startCoordinator()
	c.await(2)
	writer.Writes.flush(c.ctx)
	c.purge(byURL, "a.test/after")
	for _, e := range c.edges {
		c.expect(e, map[string]bool{"a.test/collect?kept": true, "a.test/written": false, "a.test/page": true, "b.test/page": true})
	}
	back := c.start("e3", absent.Store)
	<-back.purges.caughtUp.fired
	c.expect(back, map[string]bool{"a.test/collect?kept": false, "a.test/written": false, "a.test/page": true, "b.test/page": true})
}

func TestEdgeThatReturnsAsksItsPeersForWhatTheyHaveNotLogged(t *testing.T) {
	c := newCluster(t, 2)
	c.awaitGossip()
	writer, absent := c.edges[0], c.edges[1]
	c.fillAll("a.test/written", "a.test/kept")
	absent.Close()
	c.cutOff(writer)
	writer.Writes.Invalidate(c.ctx, written("a.test/written"))
	back := c.start("e2", absent.Store)
	<-back.purges.caughtUp.fired
	c.expect(back, map[string]bool{"a.test/written": false, "a.test/kept": true})
}

func TestPurgeSetIsBoundedAndForgetsNothing(t *testing.T) {
	s := purgeSet{maxIDs: 500}
	var names []string
	for i := range 3000 {
		letters := strings.Map(func(c rune) rune { return c - '0' + 'a' }, fmt.Sprint(i))
		names = append(names, fmt.Sprint("a.test/collect?", strings.Repeat("x", 1000), i), "a.test/"+letters+"/x", letters+".test/", "/"+letters)
	}
	for _, name := range names {
		s.add([]uint64{1}, written(name))
	}
	purges := slices.Concat(s.records()...)
	if size := sizeOf(purges...); size > maxListedNames+8*s.maxIDs+(2*maxBundles+1)*(maxPrefix+24) {
		t.Errorf("the set takes %d bytes", size)
	}
	for _, name := range names {
		if !slices.ContainsFunc(purges, func(p *api.Purge) bool {
			if p.Kind == api.PurgeKind_PURGE_KIND_NAME {
				return string(p.Value) == name
			}
			return strings.HasPrefix(name, string(p.Value)) && (p.NameIds == nil || slices.Contains(p.NameIds, store.NormalID(name)))
		}) {
			t.Fatalf("%.40s is not on it", name)
		}
	}
}
