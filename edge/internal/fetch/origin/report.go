package origin

import (
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

// Health tells which of the watched origins count as up, by URL, as covey_origin_up does.
func (c *Client) Health() map[string]bool {
	gauges := make(chan prometheus.Metric)
	go func() {
		defer close(gauges)
		c.metrics.up.Collect(gauges)
	}()
	up := map[string]bool{}
	for gauge := range gauges {
		if m := new(dto.Metric); gauge.Write(m) == nil {
			up[m.GetLabel()[0].GetValue()] = m.GetGauge().GetValue() == 1
		}
	}
	return up
}
