package main

import (
	"context"
	"fmt"

	"github.com/covey-cdn/covey/internal/lab/report"
)

// compareLearning sends the same browser-like views, from a cold start, to a cluster that is told the page set
// and to one that has to learn it.
func (b *bench) compareLearning(ctx context.Context, table *report.Table) error {
	table.Title = fmt.Sprintf("Learning, over %d views from a cold start", b.views)
	table.Header = []string{"system", "pages", "hit ratio", "edges/page"}
	site := newSite(b.set, b.blockingScripts)
	for _, sys := range b.chosenSystems() {
		if sys.name != "covey" && sys.name != "placement" {
			continue
		}
		for _, pages := range []string{"given", "learned"} {
			sys.given = pages == "given"
			if err := b.perform(ctx, sys, site, func(s *stage) error {
				v, err := s.visit(site, b.views, b.seed)
				if err == nil {
					addRow(table, sys.name, pages, report.Percent(float64(v.hits)/float64(v.requests)), v.edgesPerPage())
				}
				return err
			}); err != nil {
				return err
			}
		}
	}
	return nil
}
