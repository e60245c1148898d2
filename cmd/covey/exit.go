package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

// usageError is a mistake in the command line that a command found itself.
type usageError struct{ error }

// usage marks err as wrong use, which exits 2.
func usage(err error) error { return usageError{err} }

// usagef is usage for a new error.
func usagef(format string, args ...any) error { return usage(fmt.Errorf(format, args...)) }

// failure is an error from a command that was called correctly.
type failure struct{ error }

// markFailures wraps the errors of cmd and its children, so that what is left
// unwrapped is wrong use: cobra's own errors have no type to tell them by.
func markFailures(cmd *cobra.Command) {
	for _, child := range cmd.Commands() {
		markFailures(child)
	}
	runE := cmd.RunE
	if runE == nil {
		return
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := runE(cmd, args)
		if _, wrongUse := errors.AsType[usageError](err); err == nil || wrongUse {
			return err
		}
		return failure{err}
	}
}
