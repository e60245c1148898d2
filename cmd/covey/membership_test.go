package main

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/covey-cdn/covey/internal/run/admin"
)

func (n *node) status() (status admin.Status) {
	_ = json.Unmarshal([]byte(runHere(n.t, "status", "--json", "--admin", n.Admin).stdout), &status)
	return status
}

func (n *node) awaitReadyEdges(want int) {
	n.t.Helper()
	poll(n.t, "the edges are ready", func() bool {
		edges := n.status().Edges
		return len(edges) == want && !slices.ContainsFunc(edges, func(e admin.Edge) bool { return e.State != "ready" })
	})
}

// stop returns the node's whole log.
func (n *node) stop() string {
	n.t.Helper()
	n.signal(syscall.SIGTERM)
	if code := n.wait(); code != 0 {
		n.t.Errorf("exit %d after SIGTERM", code)
	}
	return n.log.String()
}

func TestNeighbouringStepsOfASecretChangeAreOneCluster(t *testing.T) {
	t.Parallel()
	const old, next = "the-old-cluster-secret", "the-new-cluster-secret"
	steps := [][]string{
		{"--secret", old},
		{"--secret", old, "--accept-secret-file", saveFile(t, t.TempDir(), "next", next+"\n")},
		{"--secret", next, "--accept-secret", old},
		{"--secret", next},
	}
	for i := range len(steps) - 1 {
		origin := "--origin=" + startCountingOrigin(t, "copy").URL
		coordinator := startNode(t, append([]string{"coordinator"}, steps[i]...)...)
		a := startNode(t, append([]string{"edge", "--id=a", origin, "--join", coordinator.Gossip}, steps[i]...)...)
		b := startNode(t, append([]string{"edge", "--id=b", origin, "--join", a.Gossip}, steps[i+1]...)...)
		b.awaitReadyEdges(2)
		for _, n := range []*node{a, b} {
			if got := fetch(t, http.DefaultTransport, "http://"+n.Listen+"/logo.png", "Host", "a.test"); got.body != "copy 1" {
				t.Errorf("step %d: the edges share no cache: %+v", i, got)
			}
		}
		runHere(t, "purge", "--all", "--admin", b.Admin).expect(t, 0, "Acknowledged  a, b")
	}
	runProcess(t, "coordinator", "--accept-secret", old).expect(t, exitUsage, "accept_secret needs the cluster secret")
	runProcess(t, "coordinator", "--secret", old, "--accept-secret=short").expect(t, exitUsage, "accept_secret: ", "at least 16")
}

func TestCleanStopsAreNotLoggedAsLosses(t *testing.T) {
	t.Parallel()
	origin := startCountingOrigin(t, "")
	coordinator := startNode(t, "coordinator")
	stays := startNode(t, "edge", "--origin", origin.URL, "--join", coordinator.Gossip)
	late := startNode(t, "edge", "--origin", origin.URL, "--join", coordinator.Gossip, "--drain-timeout=200ms")
	stays.awaitReadyEdges(2)
	beginSlow(t, http.DefaultTransport, "http://"+late.Listen+"/slow")
	if log := late.stop(); !strings.Contains(log, "drain_timeout passed") {
		t.Error("the download did not outlast the drain")
	}
	coordinator.await("an edge has left")
	log := coordinator.stop()
	stays.await("the coordinator has stopped")
	if log += stays.stop(); strings.Contains(log, "lost") || strings.Contains(log, "is gone") {
		t.Errorf("logged:\n%s", log)
	}
}

func TestEdgeWhoseIDIsTakenSaysSoOnceAndIsUnready(t *testing.T) {
	t.Parallel()
	coordinator := startNode(t, "coordinator")
	args := []string{"edge", "--id=twin", "--origin=http://127.0.0.1:1", "--log-level=debug", "--join", coordinator.Gossip}
	older := startNode(t, args...)
	older.awaitReadyEdges(1)
	newer := startNode(t, args...)
	readiness := func(want int) func() bool {
		return func() bool { return fetch(t, http.DefaultTransport, "http://"+older.Admin+"/readyz").status == want }
	}
	poll(t, "the older is unready", readiness(http.StatusServiceUnavailable))
	newer.stop()
	poll(t, "it is ready again", readiness(http.StatusOK))
	if n := strings.Count(older.stop(), "refuses this edge"); n != 1 {
		t.Errorf("the refusal was logged %d times", n)
	}
}
