package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/experiment/paper"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

type paperFlags struct {
	experimentFlags
	pages []string
	sites int
	views int
}

func newPaperExperiment() *cobra.Command {
	var f paperFlags
	cmd := &cobra.Command{
		Use:   "paper",
		Short: "Co-occurrence placement and pair-aware LRU (Tariki, Misumi, Kamiyama)",
		Long: `Simulates the paper's insertion rule and replacement rule, alone and together, on
4 and 8 edges of 0.2% to 10% each and at several Zipf exponents. It runs on
generated pages and on each page set named, and takes some minutes.`,
		Example: `  covey experiment paper --report paper.html
  covey experiment paper --sites 0 --pages pages.jsonl`,
	}
	cmd.Flags().StringArrayVar(&f.pages, "pages", nil, "page set `file` to draw views from as well; may be repeated")
	cmd.Flags().IntVar(&f.sites, "sites", 500, "generated pages in each of 16 categories; 0 leaves them out")
	cmd.Flags().IntVar(&f.views, "views", 10_000, "page views in each run")
	f.addTo(cmd, f.run)
	return cmd
}

type namedSet struct {
	name string
	set  *pageset.Set
}

func (f *paperFlags) run(cmd *cobra.Command) error {
	if limit := maxSimViews / 10; f.views < 1 || f.views > limit {
		return usagef("--views must be between 1 and %d", limit)
	}
	sets, err := f.load(cmd)
	if err != nil {
		return err
	}
	var all []report.Section
	for _, s := range sets {
		description := fmt.Sprintf("%s of %s.", report.Count(f.views, "view"), present.Pages(s.set))
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s\n", s.name, description)
		results, err := sweep(cmd, paper.Jobs(s.set, f.views, f.seed))
		if err != nil {
			return err
		}
		sections := paper.Sections(s.name, description, results)
		all = append(all, sections...)
		findings := sections[0].Tables[0]
		findings.Title = s.name
		if err := f.printSimulated(cmd, s.name, results, findings); err != nil {
			return err
		}
	}
	return writeReport(cmd, f.report, paper.Report(all))
}

func (f *paperFlags) load(cmd *cobra.Command) ([]namedSet, error) {
	var sets []namedSet
	for _, path := range f.pages {
		set, err := loadPages(cmd, path)
		if err != nil {
			return nil, err
		}
		sets = append(sets, namedSet{filepath.Base(path), set})
	}
	if f.sites == 0 && len(sets) > 0 {
		return sets, nil
	}
	recipe := pageset.Recipe{Categories: 16, Sites: f.sites, Seed: f.seed}
	if err := recipe.Validate(); err != nil {
		return nil, usagef("--sites: %w", err)
	}
	set, err := generatePages(cmd, recipe)
	return append([]namedSet{{"generated", set}}, sets...), err
}
