package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestSimJudgesSeveralLogs(t *testing.T) {
	// Four objects of 1 MiB, asked for in turn.
	var lines strings.Builder
	for i := range 100 {
		fmt.Fprintf(&lines, `192.0.2.1 - - [17/May/2015:10:05:03 +0000] "GET /%d.png HTTP/1.1" 200 1048576`+"\n", i%4)
	}
	dir := t.TempDir()
	first, second := saveFile(t, dir, "access.log", lines.String()), saveFile(t, dir, "access.log.1", lines.String())
	runHere(t, "sim", "--log", first, second).
		expect(t, 0, "200 logged requests", "too short to tell", "nothing expires", "<- Covey", "one edge is enough, with 4.0 MiB", "98.0% of requests")
	runHere(t, "sim", "--log", first+"*", "--edge-memory", "2MiB").
		expect(t, 0, "200 logged requests", "needs 2 edges, with 2.0 MiB", "Against sharding by URL: ", "Against replication: ")
}
