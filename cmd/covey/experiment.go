package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

func newExperimentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "experiment",
		Short:   "Rerun a published experiment and check its claims",
		GroupID: groupMeasure,
		Example: `  covey experiment paper --report paper.html`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var names []string
			for _, experiment := range cmd.Commands() {
				names = append(names, experiment.Name())
			}
			return usagef("experiment needs one of %s", strings.Join(names, ", "))
		},
	}
	cmd.AddCommand(
		// One constructor a line, in alphabetical order.
		newConnectionsExperiment(),
		newEvictionExperiment(),
		newPaperExperiment(),
		newRefreshExperiment(),
		newTablesExperiment(),
		newWritesExperiment(),
	)
	return cmd
}

// experimentFlags are those that every experiment has.
type experimentFlags struct {
	seed   uint64
	json   bool
	report string
}

// addTo makes cmd an experiment, which run carries out.
func (f *experimentFlags) addTo(cmd *cobra.Command, run func(*cobra.Command) error) {
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := checkWritable(f.report); err != nil {
			return err
		}
		return run(cmd)
	}
	cmd.Flags().Uint64Var(&f.seed, "seed", 1, "the same seed gives the same workload")
	cmd.Flags().BoolVar(&f.json, "json", false, jsonUsage)
	cmd.Flags().StringVar(&f.report, "report", "", reportUsage)
}

// sampleRecipe makes the pages of an experiment that was given none.
func (f *experimentFlags) sampleRecipe() pageset.Recipe {
	return pageset.Recipe{Categories: 16, Sites: 40, Seed: f.seed}
}

// printRuns prints runs if JSON was wanted.
func printRuns[T any](cmd *cobra.Command, f *experimentFlags, runs []T) error {
	if !f.json {
		return nil
	}
	return printLines(cmd.OutOrStdout(), runs)
}

// printTables prints tables unless JSON was wanted.
func (f *experimentFlags) printTables(cmd *cobra.Command, tables ...report.Table) error {
	if f.json {
		return nil
	}
	for _, table := range tables {
		if err := table.WriteText(cmd.OutOrStdout()); err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout())
	}
	return nil
}

// printSimulated prints the runs on one of several inputs, or their tables.
func (f *experimentFlags) printSimulated(cmd *cobra.Command, input string, results []sim.Result, tables ...report.Table) error {
	type run struct {
		Input string `json:"input"`
		sim.Result
	}
	runs := make([]run, len(results))
	for i, result := range results {
		runs[i] = run{input, result}
	}
	return errors.Join(printRuns(cmd, f, runs), f.printTables(cmd, tables...))
}

// finish prints a page's tables, and writes the report.
func (f *experimentFlags) finish(cmd *cobra.Command, page report.Page) error {
	for _, section := range page.Sections {
		if err := f.printTables(cmd, section.Tables...); err != nil {
			return err
		}
	}
	return writeReport(cmd, f.report, page)
}
