package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/report"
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
	info, statErr := os.Lstat(path)
	if statErr == nil && info.Mode()&os.ModeNamedPipe != 0 {
		return nil // Its reader would take the trial for the whole report.
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	if errors.Is(statErr, os.ErrNotExist) {
		defer os.Remove(path) // A run that fails leaves no empty report.
	}
	return file.Close()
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
