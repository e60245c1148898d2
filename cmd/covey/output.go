package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/report"
)

const (
	jsonUsage   = "print a line of JSON for each run, instead of tables"
	reportUsage = "write an HTML page of charts to this `file`"
)

// printJSON writes a value as one line.
func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// printLines writes each value as a line of JSON.
func printLines[T any](w io.Writer, values []T) error {
	for _, value := range values {
		if err := printJSON(w, value); err != nil {
			return err
		}
	}
	return nil
}

// checkWritable refuses a --report path that cannot work before the work is done.
func checkWritable(path string) error {
	if path == "" {
		return nil
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return fmt.Errorf("--report: %s is a folder", path)
	}
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return nil
}

// writeReport writes a page to the path of a --report flag, if one was given.
func writeReport(cmd *cobra.Command, path string, page report.Page) error {
	if path == "" {
		return nil
	}
	if err := page.WriteFile(path); err != nil {
		return err
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "wrote", path)
	return nil
}
