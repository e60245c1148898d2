package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// smallPages saves a page set that a live cluster replays in a moment.
func smallPages(t *testing.T, seed string) string {
	t.Helper()
	generated := runHere(t, "pages", "generate", "--categories", "4", "--sites", "5", "--objects", "12", "--max-size", "2KiB", "--seed", seed)
	generated.expect(t, 0, "20 synthetic pages")
	return saveFile(t, t.TempDir(), "pages.jsonl", generated.stdout)
}

// figuresOf reads the JSON lines of sim, demo or load.
func figuresOf(t *testing.T, e ended, want int) []present.Live {
	t.Helper()
	e.expect(t, 0)
	var results []present.Live
	for line := range strings.Lines(e.stdout) {
		var result present.Live
		if err := json.Unmarshal([]byte(line), &result); err != nil {
			t.Fatalf("%v in %s", err, line)
		}
		results = append(results, result)
	}
	if len(results) != want {
		t.Fatalf("%d results, want %d:\n%s", len(results), want, e.stdout)
	}
	return results
}

// startUntil starts covey and returns the rest of the first line on standard
// error that has the marker. stop interrupts it, and fails unless it exits 0.
func startUntil(t *testing.T, marker string, args ...string) (rest string, stop func()) {
	t.Helper()
	cmd := coveyProcess(t, args...)
	stderr, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	var log strings.Builder
	lines := bufio.NewScanner(stderr)
	stop = func() {
		_ = cmd.Process.Signal(os.Interrupt) // It may have ended, which Wait tells.
		for lines.Scan() {
			log.WriteString(lines.Text() + "\n")
		}
		if err := cmd.Wait(); err != nil {
			t.Errorf("covey %s: %v:\n%s", args[0], err, &log)
		}
	}
	for lines.Scan() {
		log.WriteString(lines.Text() + "\n")
		if _, rest, found := strings.Cut(lines.Text(), marker); found {
			return rest, stop
		}
	}
	stop()
	t.Fatalf("covey %s never said %q", args[0], marker)
	return "", nil
}

func TestDemoAgreesWithSim(t *testing.T) {
	shared := []string{"--pages", smallPages(t, "1"), "--edges", "4", "--views", "30", "--cache", "100%", "--placement", "round-robin,cooccur", "--json"}
	simulated := figuresOf(t, runHere(t, append([]string{"sim"}, shared...)...), 2)
	for _, protocol := range []string{"h2", "h3"} {
		live := figuresOf(t, runHere(t, append([]string{"demo", "--protocol", protocol, "--concurrency", "1", "--delay", "0"}, shared...)...), 2)
		for i, r := range live {
			want := simulated[i]
			if r.Errors+r.Unplanned != 0 || r.Moved == nil || r.Placement != want.Placement || r.Requests != want.Requests || math.Abs(r.HitRatio-want.HitRatio) > 0.03 {
				t.Errorf("%s: live %+v, simulated %+v", protocol, r, want)
			}
		}
		if live[1].Aggregation < 2*live[0].Aggregation {
			t.Errorf("%s: aggregation is %.1f for cooccur and %.1f for round-robin", protocol, live[1].Aggregation, live[0].Aggregation)
		}
	}
}

func TestDemoAgreesWithSimOnHops(t *testing.T) {
	shared := []string{"--pages", smallPages(t, "1"), "--edges", "4", "--views", "500", "--skip", "300", "--placement", "url-hash,cooccur", "--json"}
	for _, cache := range []string{"15%", "100%"} {
		args := append([]string{"--cache", cache, "--capacity", "bytes"}, shared...)
		simulated := figuresOf(t, runHere(t, append([]string{"sim", "--arrival", "random"}, args...)...), 2)
		live := figuresOf(t, runHere(t, append([]string{"demo", "--concurrency", "1", "--delay", "0"}, args...)...), 2)
		for i, r := range live {
			want := simulated[i]
			t.Logf("%s at %s: live %.2f hopped and %.2f to the origin, simulated %.2f and %.2f", r.Placement, cache, r.HopRatio, r.OriginRatio, want.HopRatio, want.OriginRatio)
			apart := max(math.Abs(r.HopRatio-want.HopRatio), math.Abs(r.ByteHopRatio-want.ByteHopRatio), math.Abs(r.OriginRatio-want.OriginRatio))
			if r.Requests != want.Requests || apart > 0.2 {
				t.Errorf("at %s: live %+v, simulated %+v", cache, r, want)
			}
		}
		if sharded, covey := live[0].HopRatio, live[1].HopRatio; sharded < 0.6 || cache == "100%" && covey > sharded/3 {
			t.Errorf("at %s, %.2f of requests hop with url-hash and %.2f with cooccur", cache, sharded, covey)
		}
	}
}

func TestDemoComparesCoveyWithItsRivals(t *testing.T) {
	e := runHere(t, "demo", "--pages", smallPages(t, "1"), "--edges", "2", "--views", "20", "--skip", "10", "--delay", "0")
	e.expect(t, 0, "leave out the first 10 views", "Covey against url-hash: ", "Covey against replicate: ")
	if rows := strings.Split(strings.TrimSpace(e.stdout), "\n"); !strings.HasPrefix(rows[1], "cooccur") || !strings.Contains(rows[2], " lru ") {
		t.Errorf("want Covey's row and then a rival's with lru:\n%s", e.stdout)
	}
}

func TestSimPricesRequestsAndHopsAsAnEdgeDoes(t *testing.T) {
	pages := smallPages(t, "1")
	simulate := func(flags ...string) present.Live {
		return figuresOf(t, runHere(t, append([]string{"sim", "--pages", pages, "--views", "500", "--edges", "4", "--capacity", "bytes", "--arrival", "random", "--json"}, flags...)...), 1)[0]
	}
	edge := config.Default()
	tight := simulate("--cache", "10%")
	if spelled := simulate("--cache", "10%", "--request-cost", edge.RequestCost.String(), "--hop-cost", fmt.Sprint(edge.HopCost)); spelled.Figures != tight.Figures {
		t.Errorf("by default %+v, with an edge's settings %+v", tight, spelled)
	}
	if byBytes := simulate("--cache", "10%", "--request-cost", "0"); byBytes.OriginRatio <= tight.OriginRatio {
		t.Errorf("%.3f of requests reach the origin when they cost nothing, and %.3f by default", byBytes.OriginRatio, tight.OriginRatio)
	}
	if roomy, free := simulate("--cache", "100%"), simulate("--cache", "100%", "--hop-cost", "0"); roomy.HopRatio >= free.HopRatio/2 {
		t.Errorf("%.3f of requests hop when that costs nothing, and %.3f by default", free.HopRatio, roomy.HopRatio)
	}
}

func TestDemoHoldsUntilInterrupted(t *testing.T) {
	dashboard, stop := startUntil(t, "Dashboard: ", "demo", "--hold", "--admin", "127.0.0.1:0", "--edges", "2", "--views", "3", "--placement", "url-hash", "--protocol", "h1")
	defer stop()
	runHere(t, "status", "--admin", strings.Trim(strings.TrimPrefix(dashboard, "http://"), "/")).expect(t, 0, "url-hash", "e2")
}

func TestLoadThroughAnEdgeToTheOrigin(t *testing.T) {
	pages := smallPages(t, "1")
	origin, stop := startUntil(t, " at ", "origin", "--pages", pages, "--listen", "127.0.0.1:0")
	defer stop()
	edge := startNode(t, "serve", "--origin", origin)
	load := []string{"load", "--target", edge.Listen, "--views", "5", "--pages"}
	runHere(t, append(load, pages)...).expect(t, 0, "5 views", "hit ratio")
	if r := figuresOf(t, runHere(t, append(load, pages, "--admin", edge.Admin, "--json")...), 1)[0]; r.HitRatio != 1 || r.Placement != "cooccur" || r.Moved == nil {
		t.Errorf("the second run gave %+v", r)
	}
	runHere(t, append(load, smallPages(t, "2"))...).expect(t, 1, "requests failed; the first: ")
	runHere(t, append(load, pages, "--mode", "direct")...).expect(t, 1, "--plans")

	var asked atomic.Int64
	starting := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if asked.Add(1) <= 2 {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Covey-Api", "v1")
		_, _ = io.WriteString(w, fetch(t, http.DefaultTransport, "http://"+edge.Admin+r.RequestURI).body)
	}))
	defer starting.Close()
	runHere(t, append(load, pages, "--admin", starting.URL)...).expect(t, 1, "no answer from the admin port")
	runHere(t, append(load, pages, "--admin", starting.URL, "--wait", "1m")...).expect(t, 0, "by cooccur")
}

func TestPagesImportThenStats(t *testing.T) {
	log := saveFile(t, t.TempDir(), "access.log", `192.0.2.1 - - [01/Mar/2025:10:00:00 +0000] "GET /a.css HTTP/1.1" 200 10 "https://a.test/" "-"
192.0.2.1 - - [01/Mar/2025:10:00:09 +0000] "GET /a.css HTTP/1.1" 200 10 "https://a.test/two" "-"
192.0.2.1 - - [01/Mar/2025:10:00:09 +0000] "GET /b.png HTTP/1.1" 200 20 "https://a.test/two" "-"
oops`)
	imported := runHere(t, "pages", "import", log)
	imported.expect(t, 0, `line 4 is "oops"`, "wrote 2 pages with 2 objects")
	pages := saveFile(t, t.TempDir(), "pages.jsonl", imported.stdout)
	runHere(t, "pages", "stats", pages).expect(t, 0, "50.0% of objects are on several pages, and take 66.7% of the 3 references")
	var stats pageset.Stats
	if err := json.Unmarshal([]byte(runHere(t, "pages", "stats", "--json", pages).stdout), &stats); err != nil || stats.MaxDegree != 2 || len(stats.Degrees) != 2 {
		t.Errorf("got %+v, %v", stats, err)
	}
}

func TestEvictionExperimentAndSettings(t *testing.T) {
	pages, report := smallPages(t, "1"), filepath.Join(t.TempDir(), "eviction.html")
	runHere(t, "experiment", "eviction", "--pages", pages, "--views", "50", "--report", report).expect(t, 0, "gtsfd 5:1:1", "sgr2: hit ratio +4")
	if html, err := os.ReadFile(report); err != nil || !strings.Contains(string(html), "<svg") {
		t.Errorf("no chart in the report: %v", err)
	}
	byteHits := func(weights string) float64 {
		return figuresOf(t, runHere(t, "sim", "--pages", pages, "--views", "300", "--edges", "1", "--cache", "20%", "--eviction", "gtsfd", "--gtsfd-weights", weights, "--json"), 1)[0].ByteHitRatio
	}
	if bySize, byCost := byteHits("1,0,0"), byteHits("0,0,1"); bySize <= byCost {
		t.Errorf("byte hit ratio is %.3f when size counts and %.3f when cost does", bySize, byCost)
	}
}

func TestLoadToolsExplainMistakes(t *testing.T) {
	pages, broken := smallPages(t, "1"), saveFile(t, t.TempDir(), "broken.jsonl", "\n{")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for _, c := range []struct {
		code int
		text string
		args []string
	}{
		{2, "choose from", []string{"demo", "--placement", "cooccur,best"}},
		{2, "only `covey sim`", []string{"demo", "--eviction", "opt"}},
		{2, "limit of 64", []string{"demo", "--edges", "1000"}},
		{1, "broken.jsonl:2:", []string{"demo", "--pages", broken}},
		{1, "address already in use", []string{"origin", "--pages", pages, "--listen", taken.Addr().String()}},
		{2, "want host:port", []string{"load", "--pages", pages, "--target", "127.0.0.1"}},
		{2, "limit of 200,000", []string{"pages", "generate", "--sites", "1000000"}},
		{1, "missing.har", []string{"pages", "import", "missing.har"}},
		{2, "less than --views", []string{"demo", "--views", "5", "--skip", "5"}},
		{2, "direct, random", []string{"sim", "--pages", pages, "--arrival", "steered"}},
		{2, "--request-cost", []string{"sim", "--pages", pages, "--request-cost", "dear"}},
		{2, "between 0 and 1", []string{"sim", "--pages", pages, "--hop-cost", "2"}},
		{2, "three weights", []string{"sim", "--pages", pages, "--gtsfd-weights", "1,2"}},
	} {
		e := runHere(t, c.args...)
		if e.expect(t, c.code, c.text); strings.Count(e.stderr, "\n") != 1 || e.stdout != "" {
			t.Errorf("%v: want one line on standard error, got:\n%s%s", c.args, e.stdout, e.stderr)
		}
	}
}
