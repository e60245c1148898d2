package cluster

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/delay"
)

// A testRegion is a testCluster behind a balancer, which leads to its edges.
type testRegion struct {
	*testCluster
	way   *delay.Proxy
	ports atomic.Pointer[[]string]
}

func newRegions(t *testing.T) (us, eu *testRegion, in func(name string) func(*config.Config)) {
	us, eu = new(testRegion), new(testRegion)
	for _, r := range []*testRegion{us, eu} {
		r.ports.Store(new([]string))
		var err error
		if r.way, err = delay.Start(func() []string { return *r.ports.Load() }, 0); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(r.way.Close)
	}
	return us, eu, func(name string) func(*config.Config) {
		return func(cfg *config.Config) {
			cfg.Secret, cfg.Region, cfg.RegionListen, cfg.RegionTimeout = "the secret of all regions", name, "127.0.0.1:0", patience
			cfg.Regions = []config.Region{{Name: "us", Addresses: []string{us.way.Addr()}}, {Name: "eu", Addresses: []string{eu.way.Addr()}}}
		}
	}
}

// notParallel keeps a test's second cluster from marking it parallel again.
type notParallel struct{ testing.TB }

func twoRegions(t *testing.T) (us, eu *testRegion) {
	us, eu, in := newRegions(t)
	us.testCluster, eu.testCluster = newCluster(t, 2, in("us")), newCluster(notParallel{t}, 2, in("eu"))
	linkRegions(us, eu)
	return us, eu
}

func linkRegions(regions ...*testRegion) {
	for _, r := range regions {
		r.ports.Store(&[]string{r.edges[0].World.Addr(), r.edges[1].World.Addr()})
	}
	for _, r := range regions {
		r.check(r.coordinator.AwaitRegions(r.ctx, []string{"us", "eu"}))
	}
}

// hold takes a lock until it is released, or the test ends.
func hold(t *testing.T, mu *sync.Mutex) (release func()) {
	mu.Lock()
	release = sync.OnceFunc(mu.Unlock)
	t.Cleanup(release)
	return release
}

func TestShieldIsBehindUntilItHasAppliedTheAskersPurges(t *testing.T) {
	us, eu := twoRegions(t)
	shield, asker := us.edges[0], eu.edges[0]
	before := asker.Position().World
	if !shield.CatchUp(us.ctx, before) || shield.CatchUp(us.ctx, nil) {
		t.Fatal("the shield is behind an asker that has purged nothing, or not behind one that cannot tell")
	}
	release := hold(t, shield.disk)
	asker.fill(t, "a.test/x", "old")
	_, err := eu.coordinator.Purge(eu.ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: byURL, Value: []byte("a.test/x")}}, NoWait: true})
	eu.check(err)
	eu.eventually("the asker has purged", func() bool { return !asker.serves("a.test/x") })
	after := asker.Position().World
	us.eventually("the shield has been sent the purge", func() bool { return shield.Position().World.Regions["eu"].Sequence == after.Regions["eu"].Sequence })
	if shield.CatchUp(us.ctx, after) || !shield.CatchUp(us.ctx, before) {
		t.Error("the shield counts a purge that its store has not had")
	}
	if advanced, behind := shield.purges.regions.compare(after, false); advanced != nil || !behind {
		t.Error("the next fetch would wait again")
	}
	release()
	us.eventually("the shield has caught up", func() bool { return shield.CatchUp(us.ctx, after) })

	// What eu copies from us must not put us behind.
	us.purge(byURL, "a.test/y")
	if !shield.CatchUp(us.ctx, asker.Position().World) || !asker.CatchUp(eu.ctx, shield.Position().World) {
		t.Error("the regions are behind each other after a purge that both have acknowledged")
	}
}

func TestPositionCoversAWriteOnlyOnceItIsLogged(t *testing.T) {
	us, eu := twoRegions(t)
	shield, writer, peer := us.edges[0], eu.edges[0], eu.edges[1]
	shield.fill(t, "a.test/x", "old")
	before := peer.Position()
	eu.way.Cut()
	release := hold(t, &writer.Writes.backlog.logging)
	writer.Writes.Invalidate(eu.ctx, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte("a.test/x")})
	eu.eventually("marks have had time to go round", func() bool {
		if peer.Position().Covers("a.test/x") || writer.Position().Covers("a.test/x") {
			t.Fatal("a write is covered that the log lacks")
		}
		var m *mark
		if l := writer.Link.link.Load(); l != nil {
			m = l.mark.Load()
		}
		return m != nil && store.Now().Sub(m.arrived) > 2*peer.purges.heartbeat
	})
	if !peer.Position().Covers("a.test/other") {
		t.Error("another name is not covered")
	}
	release()
	eu.eventually("the write is covered", func() bool { return peer.Position().Covers("a.test/x") })
	if before.Covers("a.test/x") || shield.CatchUp(us.ctx, peer.Position().World) {
		t.Error("the shield may answer with the old body")
	}
	eu.way.Heal()
	us.eventually("the shield has caught up", func() bool { return shield.CatchUp(us.ctx, peer.Position().World) })
	if shield.serves("a.test/x") {
		t.Error("the shield has caught up, and serves the old body")
	}
}

func TestPositionCoversNeitherWithheldWritesNorTags(t *testing.T) {
	_, eu := twoRegions(t)
	writer, peer := eu.edges[0], eu.edges[1]
	hold(t, &writer.Writes.backlog.logging)
	const unwritten = "a.test/collect?id=0"
	for i := 1; !peer.Writes.delegations.covers(scopesOf(unwritten)); i++ {
		eu.check(eu.ctx.Err())
		writer.Writes.Invalidate(eu.ctx, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: fmt.Append(nil, "a.test/collect?id=", i)})
	}
	if peer.Position().Covers(unwritten) {
		t.Error("a name is covered whose writes are withheld")
	}
	claim := peer.Writes.Claim(unwritten, true)
	defer claim.End()
	if !claim.Share() || peer.Position().Covers(unwritten) || !peer.Position().Covers("b.test/") {
		t.Error("after it was reclaimed, a name is covered whose writes were withheld, or another is not")
	}
	writer.Writes.Invalidate(eu.ctx, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte("sale")})
	if p := peer.Position(); p.CoversTags(store.MakeTags("news", "sale")) || p.CoversTags(store.MakeTags("big sale")) {
		t.Error("a tag is covered that a write has purged")
	} else if !p.Covers("b.test/") || !p.CoversTags(store.MakeTags("news")) {
		t.Error("a write that purges a tag costs objects that do not have it")
	}
}

func TestPositionDoesNotCoverWritesThatAReturningEdgeHasCollected(t *testing.T) {
	_, eu := twoRegions(t)
	writer, peer := eu.edges[0], eu.edges[1]
	hold(t, &writer.Writes.backlog.logging)
	names := make([]string, 300) // The later ones are kept only as IDs.
	for i := range names {
		names[i] = fmt.Sprint("a.test/item/", i)
		writer.Writes.backlog.add([]uint64{writer.Members.View().Self.Run()}, soon, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte(names[i])})
	}
	eu.eventually("no written name is covered", func() bool {
		peer.Writes.collectUnlogged()
		return !slices.ContainsFunc(names, peer.Position().Covers)
	})
	if !peer.Position().Covers("b.test/") {
		t.Error("another name is not covered")
	}
}

func TestTwoTiersShareThePurgeLease(t *testing.T) {
	_, eu := twoRegions(t)
	for _, l := range eu.edges[0].purges.leases() {
		if 2*l.length != eu.cfg.PurgeLease {
			t.Errorf("a lease of %v, with a purge_lease of %v", l.length, eu.cfg.PurgeLease)
		}
	}
}

func TestRemovingASilentRegionRenewsTheLease(t *testing.T) {
	us, eu := twoRegions(t)
	us.way.Cut()
	cut, l := store.Now(), eu.edges[0].purges
	renewedSinceCut := func(l *lease) bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.renewed > cut
	}
	eu.eventually("the coordinator has answered a heartbeat", func() bool { return renewedSinceCut(l.lease) })
	if renewedSinceCut(l.regions.lease) {
		t.Fatal("the lease is renewed without word from another region")
	}
	alone := eu.cfg
	alone.Regions = []config.Region{*alone.FindRegion("eu")}
	eu.check(eu.coordinator.Reload(&alone))
	eu.eventually("the lease is renewed", func() bool { return renewedSinceCut(l.regions.lease) })
}

func TestStoredCursorHasItsFloor(t *testing.T) {
	const plain, floored = "\x01\x08\xac\x02\x10\x07", "\x02\x00\x00\x00\x00\x00\x00\x01\x00\x01\x08\xac\x02\x10\x07"
	for stored, want := range map[string]store.Time{plain: 0, floored: 256} {
		if floor, cursor := cutFloor([]byte(stored)); floor != want || string(cursor) != plain || string(withFloor(floor, cursor)) != stored {
			t.Errorf("%q has the floor %d and the cursor %q", stored, floor, cursor)
		}
	}
}
