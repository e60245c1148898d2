package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

func newPagesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "pages",
		Short:   "Make and describe page sets",
		Long:    "A page set lists web pages and the objects that each loads, one page a line.\nThe simulator, the demo and the load tools replay it.",
		GroupID: groupMeasure,
		Example: `  covey pages import access.log > site.jsonl
  covey pages stats site.jsonl`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return usagef("pages needs one of import, generate, stats") },
	}
	cmd.AddCommand(newPagesImportCommand(), newPagesGenerateCommand(), newPagesStatsCommand())
	return cmd
}

func writePages(cmd *cobra.Command, set *pageset.Set) error {
	if err := set.Write(cmd.OutOrStdout()); err != nil {
		return err
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "wrote", present.Pages(set))
	return nil
}

func newPagesImportCommand() *cobra.Command {
	var log logFlags
	cmd := &cobra.Command{
		Use:   "import [PATH...]",
		Short: "Make a page set of HAR files, Lighthouse reports or access logs",
		Long: `Reads HAR files, Lighthouse reports, access logs (common, combined, JSON, W3C,
Envoy, HAProxy, ALB, Squid) and page sets, plain or compressed, and writes
one page set to standard output. A folder stands for the files in it;
no path, or -, for standard input.`,
		Example: `  covey pages import captures/ > pages.jsonl
  covey pages import --host www.example.com access.log access.log.2.gz > pages.jsonl`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			set, err := readPaths(cmd, paths, log, pageset.Import)
			if err != nil {
				return err
			}
			return writePages(cmd, set)
		},
	}
	log.addTo(cmd)
	return cmd
}

func newPagesGenerateCommand() *cobra.Command {
	var recipe pageset.Recipe
	var maxSize config.Size
	cmd := &cobra.Command{
		Use:   "generate",
		Short: "Make a synthetic page set in the style of a top-sites list",
		Example: `  covey pages generate > top8000.jsonl
  covey pages generate --categories 4 --sites 10 --internal-pages 50 > sites.jsonl`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			recipe.MaxSize = int64(maxSize)
			if err := recipe.Validate(); err != nil {
				return usage(err)
			}
			set, err := generatePages(cmd, recipe)
			if err != nil {
				return err
			}
			return writePages(cmd, set)
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&recipe.Categories, "categories", 16, "kinds of site")
	flags.IntVar(&recipe.Sites, "sites", 500, "sites in each category, each with a home page")
	flags.IntVar(&recipe.InternalPages, "internal-pages", 0, "further pages on each site")
	flags.IntVar(&recipe.Objects, "objects", 100, "mean number of objects on a home page")
	flags.Var(&maxSize, "max-size", "largest object, such as 64KiB; 0 is no cap")
	flags.Uint64Var(&recipe.Seed, "seed", 1, "the same seed gives the same set")
	return cmd
}

func newPagesStatsCommand() *cobra.Command {
	var log logFlags
	var pages string
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "stats [PATH...]",
		Short:   "Show how much the pages of a set share",
		Long:    "Describes a page set, or anything else that `covey pages import` reads.",
		Example: `  covey pages stats pages.jsonl`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			if pages != "" {
				paths = append(paths, pages)
			}
			set, err := readPaths(cmd, paths, log, pageset.Import)
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), set.Stats())
			}
			return present.WriteStats(cmd.OutOrStdout(), set)
		},
	}
	cmd.Flags().StringVar(&pages, "pages", "", "page set `file`; the same as giving its path")
	log.addTo(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a line of JSON, instead of tables")
	return cmd
}
