package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const simPages = `{"page":"https://a.test/","objects":[{"url":"https://a.test/","size":10},{"url":"https://cdn.test/x.js","size":20}]}
{"page":"https://b.test/","objects":[{"url":"https://b.test/","size":30},{"url":"https://cdn.test/x.js","size":20}]}
`

func TestSimPrintsALineForEachCombination(t *testing.T) {
	pages, page := saveFile(t, t.TempDir(), "pages.jsonl", simPages), filepath.Join(t.TempDir(), "sim.html")
	got := runHere(t, "sim", "--pages", pages, "--views", "50", "--edges", "2,3", "--cache", "50%,100%", "--theta", "0.5,1",
		"--placement", "url-hash,cooccur", "--json", "--report", page)
	got.expect(t, 0)
	lines := strings.Split(strings.TrimSpace(got.stdout), "\n")
	if len(lines) != 16 {
		t.Fatalf("%d lines, want 16:\n%s", len(lines), got.stdout)
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal([]byte(lines[0]), &fields); err != nil {
		t.Fatal(err)
	}
	for name := range strings.FieldsSeq("placement eviction hit_ratio byte_hit_ratio aggregation edges_per_page load_skew moved response_ms throughput_mbps") {
		if fields[name] == nil {
			t.Errorf("no %s in %s", name, lines[0])
		}
	}
	html, err := os.ReadFile(page)
	if charts := strings.Count(string(html), "<svg"); err != nil || charts < 16 {
		t.Errorf("the report has %d charts: %v", charts, err)
	}
}

func TestSimComparesSetUpsOnALog(t *testing.T) {
	log := saveFile(t, t.TempDir(), "access.log", strings.Repeat(
		`192.0.2.1 - - [17/May/2015:10:05:03 +0000] "GET /a.png HTTP/1.1" 200 10 "https://a.test/" "browser"`+"\n", 4))
	runHere(t, "sim", "--log", log, "--compare").expect(t, 0, "cooccur", "url-hash", "site-hash", "replicate", "75.0%")
}

func TestSimRefusesWrongUse(t *testing.T) {
	pages := saveFile(t, t.TempDir(), "pages.jsonl", simPages)
	for flags, message := range map[string]string{
		"--placement nearest":  "round-robin, url-hash",
		"--eviction random":    "pair-lru",
		"--cache 0%":           "0%",
		"--cache 5%,1MiB":      "mixes",
		"--capacity pages":     "objects, bytes",
		"--edges 0":            "edges",
		"--views 0":            "--views",
		"--views 999999999999": "at most",
		"--theta NaN":          "--theta",
		"--ties last":          "first, rotate",
		"--skip 20000":         "--skip",
		"--switch-at 5":        "--then",
		"--host a.test":        "--log",
		"--log access.log":     "either",
	} {
		runHere(t, append([]string{"sim", "--pages", pages}, strings.Fields(flags)...)...).expect(t, exitUsage, message)
	}
}

func TestAReportThatCannotBeWrittenIsRefusedFirst(t *testing.T) {
	dir := t.TempDir()
	pages := saveFile(t, dir, "pages.jsonl", simPages)
	for _, path := range []string{dir, filepath.Join(dir, "missing", "sim.html"), filepath.Join(pages, "sim.html")} {
		got := runHere(t, "sim", "--pages", pages, "--report", path)
		if got.expect(t, exitFailure, "--report"); got.stdout != "" {
			t.Errorf("%s: the simulation ran first", path)
		}
	}
	old := saveFile(t, dir, "old.html", "kept")
	for _, path := range []string{old, filepath.Join(dir, "new.html")} {
		runHere(t, "sim", "--pages", filepath.Join(dir, "missing.jsonl"), "--report", path).expect(t, exitFailure, "missing.jsonl")
	}
	files, _ := os.ReadDir(dir)
	if text, _ := os.ReadFile(old); string(text) != "kept" || len(files) != 2 {
		t.Errorf("failed runs left %v, and %q in the old report", files, text)
	}
}

func TestPaperExperimentJudgesEachPageSet(t *testing.T) {
	pages := saveFile(t, t.TempDir(), "mine.jsonl", simPages)
	runHere(t, "experiment", "paper", "--sites", "0", "--views", "20", "--pages", pages).
		expect(t, 0, "mine.jsonl", "Insertion raises aggregation", "Both together", "Zipf exponent")
}
