package main

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestTopNamesThePathClientAndReasonOfAnIncident(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.HandlerFunc(scenario.IncidentOrigin))
	defer origin.Close()
	coordinator := startNode(t, "coordinator")
	var edges []*node
	for _, id := range []string{"e1", "e2", "e3"} {
		edges = append(edges, startNode(t, "edge", "--id", id, "--join", coordinator.Gossip, "--origin", origin.URL, "--trusted-proxies=127.0.0.1"))
	}
	sent := 0
	// Nothing waits for a timer: the first look after the requests has them, unless the machine stalls.
	during := func(what string, holds func() bool) {
		poll(t, what, func() bool {
			for range 60 {
				target, client := scenario.IncidentRequest(sent)
				fetch(t, http.DefaultTransport, "http://"+edges[sent%3].Listen+target, "X-Forwarded-For", client)
				sent++
			}
			return holds()
		})
	}
	during("top gives advice", func() bool {
		out := runHere(t, "top", "--admin", coordinator.Admin).stdout
		return strings.Contains(out, "on 3 edges") && strings.Contains(out, "/search is ") && strings.Contains(out, "it says no-store") &&
			strings.Contains(out, scenario.IncidentBot+" causes ")
	})
	during("top's tables lead with the bot", func() bool {
		var top admin.Top
		if err := json.Unmarshal([]byte(runHere(t, "top", "--admin", edges[1].Admin, "--json").stdout), &top); err != nil || top.Edges < 3 {
			return false
		}
		var first []string
		for _, table := range top.Tables {
			for _, row := range table.Rows[:min(len(table.Rows), 1)] {
				first = append(first, row.Key)
			}
		}
		return strings.HasSuffix(strings.Join(first, " "), "/search "+scenario.IncidentBot+" no-store")
	})
	runHere(t, "top", "--admin", coordinator.Admin, "--by", "cookie").expect(t, 2, "site, path, url, client, agent, reason")
}

func TestFitScreenCountsWrappedLines(t *testing.T) {
	if got := fitScreen("1234\n12345\na\nb\n", 4, 5); got != "1234\n12345\na\n" {
		t.Errorf("got %q", got)
	}
}
