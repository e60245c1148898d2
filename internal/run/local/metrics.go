package local

import (
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	dto "github.com/prometheus/client_model/go"

	"github.com/covey-cdn/covey/internal/version"
)

// processRegistry returns a registry with the metrics of the process itself.
func processRegistry() *prometheus.Registry {
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name:        "covey_build_info",
		Help:        "Always 1; its labels name the build.",
		ConstLabels: prometheus.Labels{"version": version.String(), "goversion": runtime.Version()},
	})
	build.Set(1)
	registry := prometheus.NewRegistry()
	registry.MustRegister(build, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// gather returns the metrics of every running node, told apart by a node label.
func (c *Cluster) gather() ([]*dto.MetricFamily, error) {
	var all prometheus.Gatherers
	if coord := c.Coordinator(); coord != nil {
		all = append(all, labelled(coord.Metrics, "coordinator"))
	}
	for _, e := range c.Edges() {
		all = append(all, labelled(e.Metrics, e.ID()))
	}
	return all.Gather()
}

func labelled(metrics prometheus.Gatherer, node string) prometheus.GathererFunc {
	label := &dto.LabelPair{Name: new("node"), Value: &node}
	return func() ([]*dto.MetricFamily, error) {
		families, err := metrics.Gather()
		for _, family := range families {
			for _, metric := range family.GetMetric() {
				// A new slice: the old one is the collector's own.
				metric.Label = append([]*dto.LabelPair{label}, metric.GetLabel()...)
			}
		}
		return families, err
	}
}
