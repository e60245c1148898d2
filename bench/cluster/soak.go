package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/wait"
)

var gauges = []struct {
	metric, title, unit string
	scale               float64
}{
	{"process_resident_memory_bytes", "Resident memory", "MiB", 1 << 20},
	{"go_goroutines", "Goroutines", "goroutines", 1},
}

// soak watches three edges and the coordinator while others come and go. The
// caches are too small for the set, so they are full and evicting throughout.
func soak(ctx context.Context, s *study) error {
	const lasting, rounds = 3, 10
	memory := max(s.set.Bytes()/5, 32<<20)
	return s.withCluster(ctx, lasting+1, []string{fmt.Sprint("EDGE_MEMORY=", memory)}, func(c *cluster) error {
		watched := slices.Concat(c.coordinators, c.edges[:lasting])
		c.target(c.edges[:lasting])
		if _, err := c.startTraffic(ctx); err != nil {
			return err
		}
		defer c.reportTraffic("Load")
		samples := make([][]map[string]float64, len(watched))
		for round := range rounds {
			if _, err := c.phase(ctx, fmt.Sprint("round ", round+1), c.minutes(1), func() error { return c.churn(ctx) }); err != nil {
				return err
			}
			series, err := c.metricsOf(ctx, watched)
			if err != nil {
				return err
			}
			for i := range watched {
				samples[i] = append(samples[i], series[i])
			}
		}
		c.reportGauges(samples)
		return nil
	})
}

// churn adds two edges, crashes one of them, drains the other, and purges.
func (c *cluster) churn(ctx context.Context) error {
	edges := len(c.edges)
	if err := c.scaleTo(ctx, edges+2); err != nil {
		return err
	}
	if err := wait.For(ctx, c.minutes(0.4)); err != nil {
		return err
	}
	if _, err := docker(ctx, "rm", "--force", c.edges[edges+1].container); err != nil {
		return err
	}
	if err := c.scaleTo(ctx, edges); err != nil {
		return err
	}
	_, err := c.purgeHotPages(ctx, c.edges[0])
	return err
}

// reportGauges compares the last three rounds with rounds two to four. The
// first node is the coordinator.
func (c *cluster) reportGauges(samples [][]map[string]float64) {
	section := report.Section{Title: "The nodes that stayed"}
	for _, gauge := range gauges {
		chart := report.Chart{Title: gauge.title, XLabel: "round", YLabel: gauge.unit, ZeroY: true}
		for i, rounds := range samples {
			line := report.Series{Name: fmt.Sprint("edge ", i)}
			if i == 0 {
				line.Name = "coordinator"
			}
			for round, series := range rounds {
				line.Points = append(line.Points, report.Point{X: float64(round + 1), Y: series[gauge.metric] / gauge.scale})
			}
			chart.Series = append(chart.Series, line)
			early, late := mean(line.Points[1:4]), mean(line.Points[len(rounds)-3:])
			c.check(line.Name+": "+strings.ToLower(gauge.title), fmt.Sprintf("%.0f to %.0f %s", early, late, gauge.unit),
				"at most 15% more", late <= 1.15*early)
		}
		section.Charts = append(section.Charts, chart)
	}
	c.sections = append(c.sections, section)
}

func mean(points []report.Point) (sum float64) {
	for _, p := range points {
		sum += p.Y
	}
	return sum / float64(len(points))
}
