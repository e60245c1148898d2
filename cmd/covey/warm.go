package main

import (
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/run/warming"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

const maxWarmConcurrency = 1000

func newWarmCommand() *cobra.Command {
	var flags adminFlags
	var log logFlags
	var o warming.Options
	var scheme string
	var dryRun, verbose bool
	cmd := &cobra.Command{
		Use:   "warm FILE...",
		Short: "Load URLs into the cache",
		Long: `Have the edges load the URLs of a list, a sitemap or sitemap index, a page set
or an access log, plain or compressed. A file named - is standard input.

The edges ask only their configured origins. No URL in a file is dialled, and
one whose host is of no site is skipped. It exits 1 if any URL failed, or if all
were skipped.`,
		Example: `  covey warm sitemap.xml.gz
  covey warm --with-objects --all-regions --rate 50 urls.txt
  covey warm --host www.example.com access.log`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			switch {
			case !(o.Rate > 0) || math.IsInf(o.Rate, 0):
				return usagef("--rate must be more than 0")
			case o.Concurrency < 1 || o.Concurrency > maxWarmConcurrency:
				return usagef("--concurrency must be from 1 to %d", maxWarmConcurrency)
			case scheme != "" && scheme != "http" && scheme != "https":
				return usagef("--scheme must be http or https")
			}
			client, err := flags.client()
			if err != nil {
				return err
			}
			list, err := readPaths(cmd, paths, log, func(source pageset.Source) (*pageset.URLList, error) {
				list := &pageset.URLList{Scheme: scheme}
				return list, list.Load(source, o.Objects)
			})
			if err != nil {
				return err
			}
			if dryRun {
				return printURLs(cmd, list)
			}
			return warm(cmd, &flags, client, list, o, verbose)
		},
	}
	cmd.Flags().Float64Var(&o.Rate, "rate", 10, "most `URLs` to begin in a second")
	cmd.Flags().IntVar(&o.Concurrency, "concurrency", 16, "most `URLs` under way at once")
	cmd.Flags().BoolVar(&o.Objects, "with-objects", false, "also load each page's stylesheets, scripts, images and fonts")
	cmd.Flags().BoolVar(&o.AllRegions, "all-regions", false, "fill every region, and not only that of the admin port")
	cmd.Flags().StringVar(&scheme, "scheme", "", "load every URL by this `scheme`, http or https, whichever the file names")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "print the URLs in the files, and load nothing")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "print what became of each URL, in place of the progress bar")
	log.addTo(cmd)
	flags.addTo(cmd)
	return cmd
}

func printURLs(cmd *cobra.Command, list *pageset.URLList) error {
	for _, u := range list.URLs {
		if _, err := fmt.Fprintln(cmd.OutOrStdout(), redact.URL(u.URL)); err != nil {
			return err
		}
	}
	return nil
}

func warm(cmd *cobra.Command, flags *adminFlags, client *admin.Client, list *pageset.URLList, o warming.Options, verbose bool) error {
	fmt.Fprintf(cmd.ErrOrStderr(), "warming at up to %v URLs a second\n", o.Rate)
	finish := func() {}
	if verbose {
		o.Each = func(line string) { fmt.Fprintln(cmd.ErrOrStderr(), line) }
	} else {
		bar := newProgress(cmd, int64(len(list.URLs)), "warming")
		o.Progress, finish = bar.set, bar.finish
	}
	report, err := warming.Run(cmd.Context(), client, list, o)
	finish()
	if err == nil || len(report.Groups) > 0 {
		if err := printReply(cmd, flags, report); err != nil {
			return err
		}
	}
	switch {
	case err != nil:
		return orInterrupted(cmd, callError(err))
	case report.Failed > 0:
		return errors.New("not every URL could be loaded")
	case report.Warmed+report.Cached+report.Uncacheable == 0:
		return errors.New("no URL was loaded")
	}
	return nil
}
