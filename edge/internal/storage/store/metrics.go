package store

import "github.com/prometheus/client_golang/prometheus"

type metric struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(Stats) int64
}

func gauge(name, help string, value func(Stats) int64) metric {
	return metric{prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value}
}

func counter(name, help string, value func(Stats) int64) metric {
	return metric{prometheus.NewDesc(name, help, nil, nil), prometheus.CounterValue, value}
}

// collector reads all of a store's metrics from one snapshot.
type collector struct {
	store   *Store
	metrics []metric
}

func newCollector(s *Store) collector {
	c := collector{s, []metric{
		gauge("covey_memory_limit_bytes", "The memory limit.", func(Stats) int64 { return s.cfg.Memory }),
		gauge("covey_memory_entries", "Responses and slices in memory.", func(t Stats) int64 { return t.Entries }),
		gauge("covey_memory_used_bytes", "Memory taken by entries, with their bookkeeping.", func(t Stats) int64 { return t.Bytes }),
		gauge("covey_memory_spare_entries", "Those of the entries that are spare copies of what another edge holds.", func(t Stats) int64 { return t.SpareEntries }),
		gauge("covey_memory_spare_bytes", "Memory taken by spare copies.", func(t Stats) int64 { return t.SpareBytes }),
		gauge("covey_memory_reserved_bytes", "Memory taken by buffers and tables.", func(t Stats) int64 { return t.Reserved + t.Tables }),
		gauge("covey_memory_loose_bytes", "Those of the reserved bytes that are bodies: arriving, waiting for the disk, pulled, or being sent.", func(t Stats) int64 { return t.Loose }),
		counter("covey_memory_evictions_total", "Entries that the eviction policy took out of memory.", func(t Stats) int64 { return t.Evictions }),
	}}
	if t := &s.disk; len(s.cfg.Devices) > 0 {
		c.metrics = append(c.metrics,
			gauge("covey_disk_limit_bytes", "The disk limit.", func(Stats) int64 { return sum(s.cfg.Devices, func(d Device) int64 { return d.Bytes }) }),
			gauge("covey_disk_entries", "Responses and slices on disk.", func(t Stats) int64 { return t.DiskEntries }),
			gauge("covey_disk_used_bytes", "Size of the disk cache's files.", func(t Stats) int64 { return t.DiskBytes }),
			gauge("covey_disk_degraded", "1 while a device is lost, stalled, failing or has no room.", func(t Stats) int64 {
				if t.DiskDegraded {
					return 1
				}
				return 0
			}),
			counter("covey_disk_reads_total", "Entries read back from disk.", func(t Stats) int64 { return t.DiskReads }),
			counter("covey_disk_writes_total", "Entries written to disk.", func(t Stats) int64 { return t.DiskWrites }),
			counter("covey_disk_rewrites_total", "Those of the written entries that were written again when their segment was reclaimed.", func(Stats) int64 { return t.rewrites.Load() }),
			counter("covey_disk_written_bytes_total", "Bytes of records written to disk.", func(Stats) int64 { return t.writtenBytes.Load() }),
			counter("covey_disk_labels_read_total", "Labels of records read to reclaim segments and to apply purges for good.", func(Stats) int64 { return t.labelsRead.Load() }),
			counter("covey_disk_waits_total", "Reads that the kernel's cache could not answer.", func(Stats) int64 {
				return sum(t.volumes, func(v *volume) int64 { return v.log.Waits() })
			}),
			counter("covey_disk_stalls_total", "Reads that were given up because a device did not answer.", func(Stats) int64 {
				return sum(t.volumes, func(v *volume) int64 { return v.log.Stalls() })
			}),
			counter("covey_disk_errors_total", "Failed reads, writes and checksums.", func(t Stats) int64 { return t.DiskErrors }),
		)
	}
	return c
}

func (c collector) Describe(descs chan<- *prometheus.Desc) {
	for _, m := range c.metrics {
		descs <- m.desc
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	stats := c.store.Stats()
	for _, m := range c.metrics {
		out <- prometheus.MustNewConstMetric(m.desc, m.kind, float64(m.value(stats)))
	}
}

func sum[T Device | *volume](all []T, value func(T) int64) (total int64) {
	for _, one := range all {
		total += value(one)
	}
	return total
}
