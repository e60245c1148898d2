package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

// logFlags say what the lines of an access log do not.
type logFlags struct {
	hosts  []string
	fields map[string]string
}

func (l *logFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().StringSliceVar(&l.hosts, "host", nil, "the site's host `names`, the main one first, for log lines that name none (default: from the Referers)")
	cmd.Flags().StringToStringVar(&l.fields, "log-field", nil, "`field=name` for a JSON or W3C log with unusual names, such as url=req.target,size=sent")
	cmd.Flags().Lookup("log-field").DefValue = ""
}

var errInterrupted = errors.New("interrupted")

// orInterrupted reports Ctrl-C in place of the error that it caused.
func orInterrupted(cmd *cobra.Command, err error) error {
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	return err
}

// interruptible returns early on Ctrl-C from work that cannot be told to stop,
// which then ends with the process.
func interruptible[T any](cmd *cobra.Command, work func() (T, error)) (T, error) {
	var result, zero T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-cmd.Context().Done():
		return zero, errInterrupted
	}
}

// readPaths reads paths, or standard input if there are none, with its notes
// going to standard error.
func readPaths[T pageset.Set | pageset.Log | pageset.URLList](cmd *cobra.Command, paths []string, log logFlags, read func(pageset.Source) (*T, error)) (*T, error) {
	if len(paths) == 0 {
		if file, ok := cmd.InOrStdin().(*os.File); ok && term.IsTerminal(int(file.Fd())) {
			return nil, usagef("name a file or folder, or pipe one in")
		}
		paths = []string{"-"}
	}
	source := pageset.Source{
		Paths: paths, Stdin: cmd.InOrStdin(), Hosts: log.hosts, Fields: log.fields,
		Note: func(note string) { fmt.Fprintln(cmd.ErrOrStderr(), note) },
	}
	return interruptible(cmd, func() (*T, error) { return read(source) })
}

// loadPages reads the page set that a --pages flag names.
func loadPages(cmd *cobra.Command, path string) (*pageset.Set, error) {
	return interruptible(cmd, func() (*pageset.Set, error) { return pageset.Load(path, cmd.InOrStdin()) })
}

// loadOrGenerate is loadPages for a --pages flag that may be left out.
func loadOrGenerate(cmd *cobra.Command, path string, recipe pageset.Recipe) (*pageset.Set, error) {
	if path == "" {
		return generatePages(cmd, recipe)
	}
	return loadPages(cmd, path)
}

func generatePages(cmd *cobra.Command, recipe pageset.Recipe) (*pageset.Set, error) {
	return interruptible(cmd, func() (*pageset.Set, error) { return pageset.Generate(recipe) })
}
