package cluster

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
)

const (
	byURL    = api.PurgeKind_PURGE_KIND_URL
	byPrefix = api.PurgeKind_PURGE_KIND_PREFIX
	byTag    = api.PurgeKind_PURGE_KIND_TAG
	bySite   = api.PurgeKind_PURGE_KIND_SITE
)

func durable(t testing.TB) func(*config.Config) {
	return func(cfg *config.Config) { cfg.DataDir = t.TempDir() }
}

// record logs a purge without waiting for an edge that is cut off.
func (c *testCluster) record(url string) {
	c.t.Helper()
	_, err := c.coordinator.Purge(c.ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: byURL, Value: []byte(url)}}, NoWait: true})
	c.check(err)
}

func (c *testCluster) cutOff(e *testEdge) {
	e.wire.cut()
	c.eventually("the link has ended", func() bool { return e.Link.link.Load() == nil })
}

// expect checks exactly which of the names an edge serves.
func (c *testCluster) expect(e *testEdge, served map[string]bool) {
	c.t.Helper()
	for name, want := range served {
		if e.serves(name) != want {
			c.t.Errorf("%s serves %s: %v, want %v", e.ID(), name, !want, want)
		}
	}
}

func (c *testCluster) fillAll(names ...string) {
	for _, e := range c.edges {
		for _, name := range names {
			e.fill(c.t, name, "old")
		}
	}
}

func TestEveryKindOfPurgeIsAcknowledgedByEveryEdge(t *testing.T) {
	c := newCluster(t, 3)
	for _, step := range []struct {
		kind         api.PurgeKind
		value        string
		gone, spared string
	}{
		{byURL, "HTTPS://A.test:443/x?y#z", "a.test/x?y", "a.test/x"},
		{byURL, "a.test/\xff", "a.test/\xff", "a.test/\xfe"},
		{byPrefix, "https://a.test/img/", "a.test/img/1", "a.test/img"},
		{byPrefix, "a.test", "a.test/1", "a.test.test/1"},
		{bySite, "B.test", "b.test:8080/1", "b.test.test/1"},
		{bySite, "https://b.test/", "b.test/1", "ab.test/1"},
		{byTag, "of a.test/t", "a.test/t", "a.test/u"},
	} {
		for _, e := range c.edges {
			e.fill(t, step.gone, "old", "of "+step.gone)
			e.fill(t, step.spared, "old", "of "+step.spared)
		}
		out, err := c.edges[1].Purge(c.ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: step.kind, Value: []byte(step.value)}}})
		if err != nil || !slices.Equal(out.Acknowledged, []string{"e1", "e2", "e3"}) || len(out.Unacknowledged) > 0 {
			t.Fatalf("purge of %q: %v, %v", step.value, out, err)
		}
		for _, e := range c.edges {
			c.expect(e, map[string]bool{step.gone: false, step.spared: true})
		}
	}
}

func TestPurgeThatCouldMatchNothingIsRefused(t *testing.T) {
	c := newCluster(t, 1)
	for _, p := range []*api.Purge{
		{Kind: byURL, Value: []byte("/path")}, {Kind: byPrefix}, {Kind: byTag}, {Value: []byte("a.test")},
		{Kind: bySite, Value: []byte("a.test/path")}, {Kind: bySite, Value: []byte("*.test")},
		{Kind: byTag, Value: make([]byte, 1<<20)},
	} {
		if _, err := c.edges[0].Purge(c.ctx, &api.PurgeRequest{Purges: []*api.Purge{p}}); status.Code(err) != codes.InvalidArgument {
			t.Errorf("%v %.20q: %v", p.Kind, p.Value, err)
		}
	}
	c.coordinator.Close()
	if _, err := c.edges[0].Purge(c.ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: byTag, Value: []byte("t")}}}); status.Code(err) != codes.Unavailable {
		t.Errorf("without a coordinator: %v", err)
	}
}

func TestEdgeThatIsCutOffIsNamedAndCatchesUp(t *testing.T) {
	c := newCluster(t, 1, func(cfg *config.Config) { cfg.PurgeTimeout = 50 * time.Millisecond })
	e := c.edges[0]
	c.fillAll("a.test/1", "a.test/2")
	c.cutOff(e)
	if out := c.purge(byURL, "a.test/1"); !slices.Equal(out.Unacknowledged, []string{"e1"}) {
		t.Errorf("reply = %v", out)
	}
	e.wire.mend()
	c.await(1)
	c.expect(e, map[string]bool{"a.test/1": false, "a.test/2": true})
}

func TestEdgeThatWasDownCatchesUpBeforeItServes(t *testing.T) {
	c := newCluster(t, 2, durable(t))
	down := c.edges[1]
	c.fillAll("a.test/purged", "a.test/written", "a.test/kept")
	down.Close()
	if out := c.purge(byURL, "a.test/purged"); !slices.Equal(out.Absent, []string{"e2"}) || len(out.Unacknowledged) > 0 || !out.Durable {
		t.Errorf("reply = %v", out)
	}
	c.edges[0].Writes.Invalidate(c.ctx, written("a.test/written"))
	c.edges[0].Writes.flush(c.ctx)
	c.coordinator.Close()

	back := c.start("e2", down.Store)
	if got := back.standing("a.test/purged"); got != store.Unconfirmed {
		t.Errorf("before it has found the log, the purged object stands at %d", got)
	}
	c.edges[1] = back
	c.startCoordinator()
	<-back.purges.caughtUp.fired
	c.expect(back, map[string]bool{"a.test/purged": false, "a.test/written": false, "a.test/kept": true})
}

func TestEdgeDropsItsCacheIfTheLogHasMovedOn(t *testing.T) {
	c := newCluster(t, 1, func(cfg *config.Config) { cfg.PurgeLogRecords = 2 })
	e := c.edges[0]
	c.fillAll("a.test/0", "a.test/other")
	c.cutOff(e)
	for i := range 3 {
		c.record(fmt.Sprint("a.test/", i))
	}
	e.wire.mend()
	c.await(1)
	c.expect(e, map[string]bool{"a.test/0": false, "a.test/other": false})
}

func TestLostLogCostsOnlyTheEdgesThatMissedPartOfIt(t *testing.T) {
	for name, behindLinksFirst := range map[string]bool{"behind first": true, "behind last": false} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2)
			current, behind := c.edges[0], c.edges[1]
			c.fillAll("a.test/purged", "a.test/kept")
			c.cutOff(behind)
			c.record("a.test/purged")
			c.eventually("the linked edge has the purge", func() bool { return current.purges.position.Load().Sequence == 1 })
			c.cutOff(current)
			c.coordinator.Close()
			c.startCoordinator()
			if behindLinksFirst {
				slices.Reverse(c.edges)
			}
			for i, e := range c.edges {
				e.wire.mend()
				c.await(i + 1)
			}
			c.expect(current, map[string]bool{"a.test/purged": false, "a.test/kept": true})
			c.expect(behind, map[string]bool{"a.test/purged": false})
		})
	}
}

func TestEdgeThatWasDownDropsItsCacheIfTheLogWasLost(t *testing.T) {
	c := newCluster(t, 1)
	c.fillAll("a.test/1")
	c.edges[0].Close()
	c.purge(byURL, "a.test/1")
	c.coordinator.Close()
	c.startCoordinator()
	back := c.start("e1", c.edges[0].Store)
	c.await(1)
	c.expect(back, map[string]bool{"a.test/1": false})
}

func TestEdgeThatFilledBeforeItFoundTheLogReplaysItsLifetime(t *testing.T) {
	c := newCluster(t, 0)
	c.startCut = true
	e := c.add()
	c.fillAll("a.test/purged", "a.test/kept")
	c.record("a.test/purged")
	e.wire.mend()
	c.await(1)
	c.expect(e, map[string]bool{"a.test/purged": false, "a.test/kept": true})
}

func TestLeaseEndsTheServingOfAnEdgeThatStaysCutOff(t *testing.T) {
	c := newCluster(t, 1, func(cfg *config.Config) { cfg.PurgeLease = 300 * time.Millisecond })
	e := c.edges[0]
	c.fillAll("a.test/purged", "a.test/kept")
	c.cutOff(e)
	c.record("a.test/purged")
	c.eventually("the lease has run out", func() bool { return e.standing("a.test/purged") == store.Unconfirmed })
	e.wire.mend()
	c.eventually("the rest is served again", func() bool { return e.serves("a.test/kept") })
	c.expect(e, map[string]bool{"a.test/purged": false})
}

func TestEdgeCutOffFromTheCoordinatorAloneHearsOfPurgesByGossip(t *testing.T) {
	c := newCluster(t, 2)
	e := c.edges[1]
	c.fillAll("a.test/purged")
	c.cutOff(e)
	c.record("a.test/purged")
	c.eventually("it stops serving, minutes before its lease ends", func() bool { return !e.serves("a.test/purged") })
}

func TestWriteInvalidatesEveryPeerOnceAndNeedsNoCoordinator(t *testing.T) {
	c := newCluster(t, 3, durable(t))
	c.awaitGossip()
	c.coordinator.Close()
	c.fillAll("a.test/1")
	c.edges[0].Writes.Invalidate(c.ctx, written("a.test/1"))
	for _, e := range c.edges {
		c.expect(e, map[string]bool{"a.test/1": false})
	}
	c.fillAll("a.test/1")
	c.startCoordinator()
	for _, e := range c.edges {
		c.eventually("the invalidation has come again by the log", func() bool { return e.purges.position.Load().Sequence == 1 })
		c.expect(e, map[string]bool{"a.test/1": true})
	}
}

func TestWriteReachesAPeerThroughTheLogIfNotDirectly(t *testing.T) {
	c := newCluster(t, 2)
	c.fillAll("a.test/1")
	c.edges[0].wire.block(c.edges[1].Members.Gossip.Self().GrpcAddress)
	c.edges[0].Writes.Invalidate(c.ctx, written("a.test/1"))
	c.expect(c.edges[1], map[string]bool{"a.test/1": false})
}

func TestCursorOfTheFirstReleaseIsRead(t *testing.T) {
	if p := decodeCursor([]byte("\x01\x08\xac\x02\x10\x07")); p.Log != 300 || p.Sequence != 7 {
		t.Errorf("cursor = %v", p)
	}
	if p := decodeCursor([]byte("\x02\x08\x01")); p == nil || p.Log != 0 {
		t.Errorf("a later format reads as %v, not as before every log", p)
	}
}

func TestEdgeThatMissedMoreThanOneMessageServesNothingUntilItHasAll(t *testing.T) {
	c := newCluster(t, 1)
	e := c.edges[0]
	c.fillAll("a.test/1")
	e.Close()
	f, l := e.purges, new(link)
	follow := func(in *api.LinkResponse) error {
		err := f.follow(l, in)
		f.finish(f.next)
		return err
	}
	at := f.position.Load()
	c.check(follow(&api.LinkResponse{Welcome: &api.Welcome{Position: at, Head: 2}, Records: []*api.PurgeRecord{{Sequence: 1}}}))
	c.expect(e, map[string]bool{"a.test/1": false})
	c.check(follow(&api.LinkResponse{Records: []*api.PurgeRecord{{Sequence: 2}}, Heartbeat: int64(store.Now()) + 1}))
	c.expect(e, map[string]bool{"a.test/1": true})
	if follow(&api.LinkResponse{Records: []*api.PurgeRecord{{Sequence: 4}}}) == nil {
		t.Error("a gap in the log went unnoticed")
	}
}

// written is the purge that a write to a name causes.
func written(name string) *api.Purge {
	return &api.Purge{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte(name)}
}
