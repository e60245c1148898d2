// Package evictions compares every eviction policy on one simulated cache, and
// checks what was published about GTSFD and the generational policies.
package evictions

import (
	"fmt"
	"slices"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// percents are the cache sizes, as shares of the input's distinct bytes or objects.
var percents = []float64{2, 5, 10, 20}

// headline indexes the size in percents that tables and bars show.
const headline = 2

const (
	gtsfdBySize  = "gtsfd 5:1:1"
	gtsfdByCount = "gtsfd 1:5:1"
	gtsfdByCost  = "gtsfd 1:1:5"
	gtsfdAgeing  = "gtsfd ageing"
)

// byObjects are also run with a capacity in objects, as gp2 was published.
var byObjects = []string{"lru", "fifo", "gp2", "gp2a", "opt"}

// Jobs returns the runs for one trace.
func Jobs(trace *sim.Trace) []sim.Job {
	var jobs []sim.Job
	add := func(unit sim.Unit, label, policy string, options eviction.Options) {
		for _, percent := range percents {
			jobs = append(jobs, sim.Job{Trace: trace, Config: sim.Config{
				Label: label, Placement: "url-hash", Edges: 1, Eviction: policy, EvictionOptions: options,
				Cache: sim.CacheSize{Unit: unit, Percent: percent},
			}})
		}
	}
	for _, name := range eviction.Names() {
		add(sim.Bytes, name, name, eviction.Options{RequestBytes: int64(config.Default().RequestCost)})
		if name == "gtsfd" {
			add(sim.Bytes, gtsfdBySize, name, eviction.Options{GTSFDWeights: [3]float64{5, 1, 1}})
			add(sim.Bytes, gtsfdByCount, name, eviction.Options{GTSFDWeights: [3]float64{1, 5, 1}})
			add(sim.Bytes, gtsfdByCost, name, eviction.Options{GTSFDWeights: [3]float64{1, 1, 5}})
			add(sim.Bytes, gtsfdAgeing, name, eviction.Options{GTSFDAgeing: true})
		}
	}
	for _, name := range byObjects {
		add(sim.Objects, name, name, eviction.Options{})
	}
	return jobs
}

// Outcome is what the jobs gave on one input.
type Outcome struct {
	Name, Description string
	// Timed says that the input has fetch times.
	Timed   bool
	Results []sim.Result
}

// curve returns a policy's results in the order of percents.
func (o Outcome) curve(unit sim.Unit, label string) []sim.Result {
	return slices.DeleteFunc(slices.Clone(o.Results), func(r sim.Result) bool { return r.Capacity != unit || r.Label != label })
}

func (o Outcome) labels() []string {
	var labels []string
	for _, r := range o.Results {
		if !slices.Contains(labels, r.Label) {
			labels = append(labels, r.Label)
		}
	}
	return labels
}

type measure struct {
	name     string
	decimals int
	of       func(sim.Result) float64
}

var (
	hits       = measure{"hit ratio (%)", 1, func(r sim.Result) float64 { return 100 * r.HitRatio }}
	byteHits   = measure{"byte hit ratio (%)", 1, func(r sim.Result) float64 { return 100 * r.ByteHitRatio }}
	response   = measure{"response (ms)", 0, func(r sim.Result) float64 { return r.ResponseMS }}
	throughput = measure{"throughput (Mbit/s)", 2, func(r sim.Result) float64 { return r.ThroughputMbps }}
)

func (o Outcome) measures() []measure {
	if o.Timed {
		return []measure{hits, byteHits, response, throughput}
	}
	return []measure{hits, byteHits}
}

// Tables returns every policy's figures at one size, and the findings.
func (o Outcome) Tables() []report.Table {
	figures := report.Table{
		Title:  fmt.Sprintf("%s, with room for %v%% of its bytes", o.Name, percents[headline]),
		Header: []string{"policy"},
	}
	for _, m := range o.measures() {
		figures.Header = append(figures.Header, m.name)
	}
	for _, label := range o.labels() {
		row := []string{label}
		for _, m := range o.measures() {
			row = append(row, fmt.Sprintf("%.*f", m.decimals, m.of(o.curve(sim.Bytes, label)[headline])))
		}
		figures.Rows = append(figures.Rows, row)
	}
	return []report.Table{figures, o.findings()}
}

func (o Outcome) bars(m measure) report.Chart {
	chart := report.Chart{Title: fmt.Sprintf("Every policy, with room for %v%% of the bytes", percents[headline]), XLabel: m.name}
	for _, label := range o.labels() {
		chart.Bars = append(chart.Bars, report.Bar{Name: label, Value: m.of(o.curve(sim.Bytes, label)[headline])})
	}
	return chart
}

func (o Outcome) lines(title string, m measure, unit sim.Unit, labels ...string) report.Chart {
	chart := report.Chart{Title: title, XLabel: fmt.Sprintf("cache size (%% of distinct %s)", unit), YLabel: m.name, LogX: true}
	for _, label := range labels {
		for i, r := range o.curve(unit, label) {
			chart.Series.Add(label, percents[i], m.of(r))
		}
	}
	return chart
}

// Report charts the outcomes.
func Report(outcomes []Outcome) report.Page {
	page := report.Page{
		Title: "Eviction policies",
		Intro: "One simulated cache, from empty. A hit takes 1 ms, and a miss takes the object's recorded fetch time on top. " +
			"gtsfd's weights are those of size, request count and fetch time per byte. opt knows the future.",
	}
	for _, o := range outcomes {
		section := report.Section{Title: o.Name, Text: o.Description, Tables: o.Tables()}
		for _, m := range o.measures() {
			section.Charts = append(section.Charts, o.bars(m))
		}
		for _, m := range o.measures() {
			section.Charts = append(section.Charts, o.lines("GTSFD and its rivals", m, sim.Bytes, append([]string{"gtsfd", gtsfdBySize}, rivals...)...))
		}
		section.Charts = append(section.Charts,
			o.lines("Generations, bounded by objects", hits, sim.Objects, byObjects...),
			o.lines("Generations, bounded by bytes", hits, sim.Bytes, "lru", "fifo", "sgr2", "opt"))
		page.Sections = append(page.Sections, section)
	}
	return page
}
