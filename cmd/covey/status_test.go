package main

import (
	"net/http"
	"reflect"
	"syscall"
	"testing"

	"github.com/covey-cdn/covey/internal/run/admin"
)

func TestStatusShowsADeadOriginAndEveryRequest(t *testing.T) {
	t.Parallel()
	origin := startCountingOrigin(t, "")
	n := startNode(t, "serve", "--id=e1", "--origin", origin.URL)
	fetch(t, http.DefaultTransport, "http://"+n.Listen+"/well")
	runHere(t, "status", "--admin", n.Admin).expect(t, 0, "1 of 1 up")
	origin.Close()
	for range 3 {
		fetch(t, http.DefaultTransport, "http://"+n.Listen+"/ill")
	}
	poll(t, "the requests are counted", func() bool {
		c := n.status().Clients
		return c != nil && c.Requests == 4 && c.ErrorsPerSecond > 0
	})
	runHere(t, "status", "--admin", n.Admin).expect(t, 0, "in all 4 requests, 75.0% 5xx", "0 of 1 up", origin.URL+", as seen by e1")
}

func TestStatusShowsNodesWhoseSettingsDiffer(t *testing.T) {
	t.Parallel()
	const common = "origin: http://127.0.0.1:1\n"
	coordinator, dir := startNode(t, "coordinator"), t.TempDir()
	edge := func(id, settings string) *node {
		return startNode(t, "edge", "--id", id, "--join", coordinator.Gossip, "--config", saveFile(t, dir, id, common+settings))
	}
	a := edge("a", "rules: [{ttl: 1h}]\ncompress: false")
	edge("b", "memory: 64MiB")
	c := edge("c", "log_level: debug")
	expect := func(through *node, want ...admin.Difference) {
		t.Helper()
		poll(t, "the differences show", func() bool {
			status := through.status()
			return len(status.Origins) == 1 && len(status.Origins[0].UpOn) == 3 && reflect.DeepEqual(status.Differences, append([]admin.Difference{}, want...))
		})
	}
	expect(coordinator, admin.Difference{Node: "a", Settings: []string{"compress", "rules"}})
	runHere(t, "status", "--admin", coordinator.Admin).expect(t, 0, "a differs in compress, rules")

	expect(c, admin.Difference{Node: "a", Settings: []string{"compress", "rules"}})
	coordinator.stop()
	saveFile(t, dir, "a", common)
	a.signal(syscall.SIGHUP)
	expect(c)
}
