package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/locate"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

func roundRobin(cfg *config.Config) { cfg.Placement = "round-robin" }

func TestConcurrentAskersForAColdObjectGetOneAnswer(t *testing.T) {
	c := newCluster(t, 3, roundRobin)
	used := map[*testEdge]bool{}
	for i := range 9 {
		var answers [30]*testEdge
		var askers sync.WaitGroup
		for j := range answers {
			askers.Go(func() { answers[j] = c.place(c.edges[j%3], fmt.Sprint("a.test/", i), fmt.Sprint("a.test/page", j%2)) })
		}
		askers.Wait()
		for _, e := range answers {
			if used[e] = true; e != answers[0] {
				t.Fatalf("object %d went to %s and to %s", i, answers[0].ID(), e.ID())
			}
		}
	}
	if len(used) != 3 {
		t.Errorf("%d of 3 edges were used", len(used))
	}
}

func TestWithoutACoordinatorEdgesUseOldAnswersThenAgreeByHash(t *testing.T) {
	c := newCluster(t, 3, roundRobin)
	before := map[string]*testEdge{}
	for i := range 12 {
		name := fmt.Sprint("a.test/known", i)
		before[name] = c.place(c.edges[0], name, "a.test/")
	}
	c.awaitGossip()
	c.coordinator.Close()
	for name, holder := range before {
		if got := c.place(c.edges[0], name, "a.test/another-page"); got != holder {
			t.Errorf("%s was on %s and is sought on %s", name, holder.ID(), got.ID())
		}
		for _, e := range c.edges[1:] {
			if a, b := c.place(c.edges[0], name+"/new", ""), c.place(e, name+"/new", ""); a != b {
				t.Errorf("%s/new goes to %s and to %s", name, a.ID(), b.ID())
			}
		}
	}
}

func TestDirectoryIsRebuiltFromInventoriesAfterARestart(t *testing.T) {
	c := newCluster(t, 3, roundRobin)
	for i := range 30 {
		c.edges[i%7%3].fill(t, fmt.Sprint("a.test/", i), "body")
	}
	c.coordinator.Close()
	c.startCoordinator()
	c.await(3)
	for i := range 30 {
		if got, want := c.place(c.edges[0], fmt.Sprint("a.test/", i), ""), c.edges[i%7%3]; got != want || !got.serves(fmt.Sprint("a.test/", i)) {
			t.Errorf("object %d is on %s and is sought on %s", i, want.ID(), got.ID())
		}
	}
}

func TestFailedPeerIsBypassedAtOnceAndUsedAgainWhenItAnswers(t *testing.T) {
	c := newCluster(t, 3, func(cfg *config.Config) { cfg.Placement = "url-hash" })
	entry, name := c.edges[0], "a.test/"
	for c.place(entry, name, "") == entry {
		name += "x"
	}
	holder := c.place(entry, name, "")
	peer, _ := entry.Locator.Locate(c.ctx, placement.Request{Object: placement.ID(name)})
	c.awaitGossip()
	entry.wire.cut()
	entry.Members.Failed(peer)
	if c.place(entry, name, "") == holder {
		t.Error("the failed peer is still used")
	}
	entry.wire.mend()
	c.eventually("the peer is used again", func() bool { return c.place(entry, name, "") == holder })
}

func TestHitsAreReportedWithoutAllocating(t *testing.T) {
	n := newReports(1<<20, false, nil)
	n.reset(new(link))
	n.Served(1, 2, true)
	if allocs := testing.AllocsPerRun(100, func() { n.Served(1, 2, true) }); allocs != 0 {
		t.Errorf("%v allocations for a hit", allocs)
	}
	if got := n.links; len(got) != 2 || n.takeTraffic().Hits != 102 {
		t.Errorf("links = %v, or hits were lost", got)
	}
}

// hungCoordinator lets every question about a page time out.
type hungCoordinator struct{ api.CoordinatorServiceClient }

func (hungCoordinator) DescribePage(context.Context, *api.DescribePageRequest, ...grpc.CallOption) (*api.DescribePageResponse, error) {
	return nil, status.Error(codes.DeadlineExceeded, "hung")
}

func TestViewsStopWaitingForACoordinatorThatHangsUntilItAnswers(t *testing.T) {
	c := newCluster(t, 1, func(cfg *config.Config) { cfg.LocateTimeout = time.Nanosecond })
	c.killCoordinator()
	e, l := c.edges[0], &locate.Coordinator{Client: hungCoordinator{}, Questions: locate.NewQuestions(nil, nil)}
	n := locate.New(e.Locator.Options)
	n.Use(l)
	asks := func() bool {
		_, err := n.DescribePage(&api.DescribePageRequest{Page: 1, Host: "a.test"})
		return !errors.Is(err, locate.ErrNotAnswering)
	}
	c.eventually("no view waits", func() bool { return !asks() })
	l.Questions.TakeUnsent()
	c.check(n.Take(l, &api.LinkResponse{Answers: []string{"e1"}}))
	if !asks() {
		t.Error("no view asks after the coordinator has answered")
	}
}
