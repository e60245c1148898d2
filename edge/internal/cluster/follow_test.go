package cluster

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

// stall keeps the log's purges waiting, and returns the function that lets them go on.
func (c *testCluster) stall(e *testEdge) func() {
	e.disk.Lock()
	resume := sync.OnceFunc(e.disk.Unlock)
	c.t.Cleanup(resume)
	return resume
}

// expectAnswer returns once the link has taken a message that was sent after the call.
func (c *testCluster) expectAnswer(e *testEdge) {
	c.t.Helper()
	if l := e.Link.link.Load(); l == nil || l.Questions.Ask(c.ctx, placement.Request{Object: newToken(), Page: 1, Site: 1}, patience) == 0 {
		c.t.Fatal("the link brought no answer")
	}
}

func TestPurgeThatWaitsHoldsUpOnlyItsAcknowledgementAndTheLease(t *testing.T) {
	c := newCluster(t, 1, func(cfg *config.Config) { cfg.PurgeTimeout, cfg.PurgeLease = 50*time.Millisecond, time.Second })
	e := c.edges[0]
	c.fillAll("a.test/1", "a.test/2", "a.test/kept")
	resume, l := c.stall(e), e.Link.link.Load()
	for _, url := range []string{"a.test/1", "a.test/2"} {
		if out := c.purge(byURL, url); !slices.Equal(out.Unacknowledged, []string{"e1"}) {
			t.Errorf("reply = %v", out)
		}
	}
	c.expectAnswer(e)
	c.add()
	c.await(2)
	c.eventually("the lease has run out", func() bool { return e.standing("a.test/kept") == store.Unconfirmed })
	if at := e.purges.position.Load(); at.Sequence != 0 || e.Link.link.Load() != l {
		t.Errorf("it stands at %v, or has lost its link", at)
	}
	resume()
	c.eventually("the rest is served again", func() bool { return e.serves("a.test/kept") })
	c.expect(e, map[string]bool{"a.test/1": false, "a.test/2": false})
}

func TestEdgeLinksAgainWhileAPurgeWaits(t *testing.T) {
	c := newCluster(t, 1)
	e := c.edges[0]
	c.fillAll("a.test/1", "a.test/2", "a.test/kept")
	resume := c.stall(e)
	c.record("a.test/1")
	c.expectAnswer(e)
	c.cutOff(e)
	c.record("a.test/2")
	e.wire.mend()
	c.eventually("it has a link", func() bool { return e.Link.link.Load() != nil })
	c.expectAnswer(e)
	if applied := e.Link.link.Load().applied.Load(); applied != 0 {
		t.Errorf("it acknowledges record %d", applied)
	}
	resume()
	c.await(1)
	c.expect(e, map[string]bool{"a.test/1": false, "a.test/2": false, "a.test/kept": true})
}

func TestPurgesThatOverrunTheStoreAreAskedForAgain(t *testing.T) {
	const size = 200 << 10
	c := newCluster(t, 1)
	e := c.edges[0]
	c.fillAll("a.test/last", "a.test/kept")
	resume := c.stall(e)
	for i := range 3 * maxUnapplied / size {
		_, err := c.coordinator.Purge(c.ctx, &api.PurgeRequest{Purges: []*api.Purge{written(fmt.Sprint("a.test/", i, strings.Repeat("x", size)))}, NoWait: true})
		c.check(err)
	}
	c.record("a.test/last")
	c.eventually("it knows that it is missing purges", func() bool { return e.standing("a.test/last") == store.Unconfirmed })
	c.expectAnswer(e)
	e.purges.mu.Lock()
	if waiting := e.purges.next.size; waiting > maxUnapplied+2<<20 {
		t.Errorf("%d bytes of purges wait", waiting)
	}
	e.purges.mu.Unlock()
	resume()
	c.eventually("the rest is served again", func() bool { return e.serves("a.test/kept") })
	c.expect(e, map[string]bool{"a.test/last": false})
}

func TestEdgeThatWasFrozenTrustsItsCacheOnlyOnceItHasTheUnloggedWrites(t *testing.T) {
	c := newCluster(t, 2)
	writer, frozen := c.edges[0], c.edges[1]
	c.fillAll("a.test/written", "a.test/kept")
	c.cutOff(frozen)
	// The write came while the writer took the edge for dead, and has yet to be logged.
	backlog := writer.Writes.backlog
	backlog.logging.Lock()
	defer backlog.logging.Unlock()
	backlog.add([]uint64{writer.Members.View().Self.Run()}, soon, written("a.test/written"))
	frozen.purges.lease.doubt()
	frozen.wire.mend()
	c.eventually("it serves again", func() bool { return frozen.serves("a.test/kept") })
	c.expect(frozen, map[string]bool{"a.test/written": false})
}
