package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"time"

	dto "github.com/prometheus/client_model/go"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
)

// covey is a cluster in this process, whose nodes reach each other through relays.
// No flag could make a process of its own announce a relay's address.
type covey struct{ *local.Cluster }

func startCovey(s *stage, sys system, origin string) (cluster, error) {
	var failure firstError
	detourTo := func(edge int) func(string) string {
		return func(addr string) string {
			through, err := relay(s.life, fixed(addr), s.link(s.peerRTT, edge))
			failure.note(err)
			return through
		}
	}
	cfg := config.Default()
	cfg.Origin = []config.Origin{{Scheme: "http", Host: origin}}
	cfg.Placement, cfg.PagePull, cfg.Prefetch, cfg.EarlyHints, cfg.Plans = sys.placement, sys.pagePull, sys.prefetch, sys.hints, true
	cfg.Memory = config.Size(s.cacheBytes)
	// nginx has no HTTP/3 here, and the relay none either.
	cfg.TLSListen, cfg.TLSCert, cfg.TLSKey, cfg.HTTP3 = "127.0.0.1:0", s.certificate.CertFile, s.certificate.KeyFile, false
	// Warming keeps the machine so busy that a slow answer is no sign of failure.
	cfg.LocateTimeout, cfg.PeerTimeout = 5*time.Second, 10*time.Second
	cfg.Detour = detourTo(notAnEdge)

	c, err := local.Start(s.life, &cfg, 0, slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})))
	if err != nil {
		return nil, err
	}
	for edge := 0; edge < s.edges && err == nil; edge++ {
		_, err = c.AddEdge(s.life, func(cfg *config.Config) { cfg.Detour = detourTo(edge) })
	}
	if err == nil && sys.given {
		err = c.AddPages(s.set)
	}
	if err = errors.Join(err, failure.err); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return covey{c}, nil
}

func (c covey) addrs() (addrs []string) {
	for _, e := range c.Edges() {
		addrs = append(addrs, e.Addrs().TLS)
	}
	return addrs
}

func (c covey) counts() counts {
	return counts{
		peerTrips:   c.metric("covey_requests_total", "peer") + c.metric("covey_front_transfers_total"),
		pulledBytes: c.metric("covey_front_pulled_bytes_total"),
		unusedBytes: c.metric("covey_front_unused_bytes_total"),
	}
}

// metric sums a counter or gauge over the edges. Given an outcome, it counts only that.
func (c covey) metric(name string, outcome ...string) (sum float64) {
	wanted := func(label *dto.LabelPair) bool {
		return label.GetName() == "outcome" && slices.Contains(outcome, label.GetValue())
	}
	for _, e := range c.Edges() {
		families, _ := e.Metrics.Gather()
		for _, family := range families {
			for _, m := range family.GetMetric() {
				if family.GetName() == name && (outcome == nil || slices.ContainsFunc(m.GetLabel(), wanted)) {
					sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
				}
			}
		}
	}
	return sum
}

// settle waits until the front tiers are empty, since only then is all that went unused counted.
func (c covey) settle(ctx context.Context) error {
	return await(ctx, "the front tiers are empty", func() bool { return c.metric("covey_front_memory_bytes") == 0 })
}

func (c covey) close() { _ = c.Close() }
