package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/lab/demo"
)

func TestDemoOfRegionsFollowsDNS(t *testing.T) {
	t.Parallel()
	e := runHere(t, "demo", "--regions", "--pages", smallPages(t, "1"), "--edges", "1", "--views", "2", "--delay", "0", "--json")
	e.expect(t, 0)
	var sentTo []string
	var fetched []int64
	for line := range strings.Lines(e.stdout) {
		var v demo.Visit
		if err := json.Unmarshal([]byte(line), &v); err != nil || v.Requests == 0 {
			t.Fatalf("%s: %v", line, err)
		}
		sentTo, fetched = append(sentTo, v.SentTo), append(fetched, v.OriginRequests)
	}
	if strings.Join(sentTo, " ") != "us eu ap ap eu us eu eu" || fetched[0] == 0 || fetched[2] >= fetched[0] || fetched[3] != 0 || fetched[4] == 0 {
		t.Errorf("visitors went to %s, and the origin had %d requests", sentTo, fetched)
	}
}

func TestDrainFromTheCommandLine(t *testing.T) {
	t.Parallel()
	dashboard, stop := startUntil(t, "Dashboard: ", "demo", "--regions", "--hold", "--admin", "127.0.0.1:0", "--edges", "1", "--views", "1", "--pages", saveFile(t, t.TempDir(), "pages.jsonl", simPages))
	defer stop()
	admin := "--admin=" + strings.Trim(strings.TrimPrefix(dashboard, "http://"), "/")
	runHere(t, "drain", "ap", admin).expect(t, 0, "Region ap is drained", "lasts only while")
	// A file that all regions share does not say which one this is.
	shared := saveFile(t, t.TempDir(), "covey.yaml", "secret_file: secret\nregions: [{name: us, addresses: [192.0.2.1]}]\n")
	runHere(t, "status", admin, "--config", shared).expect(t, 0, "drained")
	runHere(t, "drain", "ap", "--undo", "--json", admin).expect(t, 0, `"saved_by"`)
	if status := runHere(t, "status", admin).stdout; strings.Contains(status, "drained") {
		t.Error(status)
	}
	runHere(t, "drain", "a/../p", admin).expect(t, exitUsage, "is not one of the regions: us, eu, ap")
	runHere(t, "drain", "", admin).expect(t, exitUsage, "name a region")
	alone := startNode(t, "serve", "--origin", "http://127.0.0.1:1", "--admin-token", "a-token-for-this-test")
	runHere(t, "drain", "eu", "--admin", alone.Admin).expect(t, 1, "token is missing")
	runHere(t, "drain", "eu", "--admin", alone.Admin, "--admin-token", "a-token-for-this-test").expect(t, exitUsage, "has no regions")
}
