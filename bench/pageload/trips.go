package main

import (
	"context"
	"fmt"

	"github.com/covey-cdn/covey/internal/lab/report"
)

// countTrips makes browser-like views of warm clusters, and counts what they cost behind the edge that takes them.
func (b *bench) countTrips(ctx context.Context, table *report.Table) error {
	withCostColumns(table, fmt.Sprintf("Costs of %d views with warm caches", b.views), "system", "edges/page")
	site := newSite(b.set, b.blockingScripts)
	for _, sys := range b.chosenSystems() {
		if !sys.isCovey() {
			continue
		}
		if err := b.perform(ctx, sys, site, func(s *stage) error {
			if err := warm(site, s); err != nil {
				return err
			}
			if err := s.beginMeasuring(); err != nil {
				return err
			}
			v, err := s.visit(site, b.views, b.seed)
			if err != nil {
				return err
			}
			costs, err := s.costs(b.views)
			addRow(table, append([]string{sys.name, v.edgesPerPage()}, costs...)...)
			return err
		}); err != nil {
			return fmt.Errorf("%s: %w", sys.name, err)
		}
	}
	return nil
}
