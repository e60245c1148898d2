package main

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

func projectFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// manual returns every page's text by its path.
func manual(t *testing.T) map[string]string {
	pages := map[string]string{}
	for _, pattern := range []string{"../../*.md", "../../docs/*.md"} {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			path = strings.TrimPrefix(filepath.ToSlash(path), "../../")
			pages[path] = projectFile(t, path)
		}
	}
	return pages
}

// codeBlock finds a fenced block's label and text. YAML for another program
// says so in its label, as in "yaml prometheus".
var codeBlock = regexp.MustCompile("(?ms)^ *```([^\n]*)\n(.*?)^ *```$")

func TestManualsExamplesAreValid(t *testing.T) {
	examples := 0
	check := func(where, text string) {
		examples++
		if got := runHere(t, "check", "--skip-files", saveFile(t, t.TempDir(), "example.yaml", text)); got.code != 0 {
			t.Errorf("%s: %s\n%s", where, got.stderr, text)
		}
	}
	for path, page := range manual(t) {
		for _, block := range codeBlock.FindAllStringSubmatch(page, -1) {
			switch block[1] {
			case "yaml":
				check(path, block[2])
			case "sh", "bash":
				checkCommandLines(t, path, block[2])
			}
		}
	}
	if examples == 0 {
		t.Error("found no example")
	}
	check("the packaged file", projectFile(t, "packaging/covey.yaml"))
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE (covey_\w+) `)
	metricUse  = regexp.MustCompile(`\b(covey_[a-z_]*[a-z])\b(?:\{([^}]*)\})?`)
	// labelUse finds one label's name and the alternatives for its value.
	labelUse = regexp.MustCompile(`(\w+)[=!~]+"([\w|]+)"`)
)

func TestMetricNamesAreRealAndDocumented(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	n := startNode(t, "serve", "--origin", startCountingOrigin(t, "").URL, "--tls-listen=127.0.0.1:0",
		"--data-dir", dir, "--access-log", filepath.Join(dir, "access.log"),
		"--region=us", "--region-listen=127.0.0.1:0", "--config", saveRegions(t, dir, startWay(t).Addr(), startWay(t).Addr(), ""))
	fetch(t, http.DefaultTransport, "http://"+n.Listen+"/")
	scraped := fetch(t, http.DefaultTransport, "http://"+n.Admin+"/metrics").body

	operations := projectFile(t, "docs/operations.md")
	for _, metric := range metricType.FindAllStringSubmatch(scraped, -1) {
		if !strings.Contains(operations, "`"+metric[1]+"`") {
			t.Errorf("docs/operations.md lacks %s", metric[1])
		}
	}
	uses := manual(t)
	uses["monitoring"] = strings.Join(monitoringQueries(t), "\n")
	for where, text := range uses {
		for _, use := range metricUse.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(scraped, "\n"+use[1]+" ") && !strings.Contains(scraped, "\n"+use[1]+"{") && !strings.Contains(scraped, "TYPE "+use[1]+" ") {
				t.Errorf("%s: there is no metric %s", where, use[1])
			}
			checkLabels(t, where, scraped, use[1], use[2])
		}
	}
}

func checkLabels(t *testing.T, where, scraped, metric, selector string) {
	for _, label := range labelUse.FindAllStringSubmatch(selector, -1) {
		for value := range strings.SplitSeq(label[2], "|") {
			if !regexp.MustCompile(`\n` + metric + `\{.*\b` + label[1] + `="` + value + `"`).MatchString(scraped) {
				t.Errorf("%s: %s has no %s=%q", where, metric, label[1], value)
			}
		}
	}
}

// monitoringQueries returns the PromQL of the Grafana dashboard and the alerts.
func monitoringQueries(t *testing.T) (queries []string) {
	type query struct{ Expr string }
	var dashboard struct{ Panels []struct{ Targets []query } }
	var alerts struct{ Groups []struct{ Rules []query } }
	if err := json.Unmarshal([]byte(projectFile(t, "monitoring/grafana.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has no panels: %v", err)
	}
	if err := yaml.Unmarshal([]byte(projectFile(t, "monitoring/alerts.yaml")), &alerts); err != nil || len(alerts.Groups) != 1 {
		t.Fatalf("the alerts are not one group: %v", err)
	}
	all := alerts.Groups[0].Rules
	for _, panel := range dashboard.Panels {
		all = append(all, panel.Targets...)
	}
	for _, q := range all {
		queries = append(queries, q.Expr)
	}
	return queries
}
