package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func everyCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		everyCommand(child, visit)
	}
}

// commandLine finds the arguments of each call of covey in shell text.
var commandLine = regexp.MustCompile(`(?m)(?:^\s*|\| |\(|&& |/)covey ([a-z][^|>#)&;\n]*)`)

// checkCommandLines fails for a call with a command or flag that does not exist.
func checkCommandLines(t *testing.T, where, shell string) {
	t.Helper()
	for _, call := range commandLine.FindAllStringSubmatch(strings.ReplaceAll(shell, "\\\n", " "), -1) {
		cmd, args, err := newRootCommand().Find(strings.Fields(call[1]))
		if err == nil {
			cmd.InitDefaultHelpFlag()
			err = cmd.ParseFlags(args)
		}
		if err != nil && strings.Contains(err.Error(), "unknown") {
			t.Errorf("%s: covey %s: %v", where, call[1], err)
		}
	}
}

func TestEveryCommandsHelpHasAnExample(t *testing.T) {
	everyCommand(newRootCommand(), func(cmd *cobra.Command) {
		path := cmd.CommandPath()
		if !strings.Contains(cmd.Example, path) || cmd.Short == "" {
			t.Errorf("%s has no summary, or no example of itself", path)
		}
		runHere(t, append(strings.Fields(path)[1:], "--help")...).expect(t, 0, "Examples:\n"+cmd.Example)
		checkCommandLines(t, "the help of "+path, cmd.Example)
	})
}

func TestCompletionOffersCommandsAndChoices(t *testing.T) {
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		runHere(t, "completion", shell).expect(t, 0, cobra.ShellCompRequestCmd)
	}
	runHere(t, "completion", "csh").expect(t, exitUsage, "choose bash")
	runHere(t, cobra.ShellCompRequestCmd, "pur").expect(t, 0, "purge")
	runHere(t, cobra.ShellCompRequestCmd, "coordinator", "--placement", "").expect(t, 0, "cooccur\n", "url-hash\n")
}

func TestVersionIsTheSameAsCommandAndFlag(t *testing.T) {
	got := runHere(t, "version")
	got.expect(t, 0, "covey ", "(go1.")
	runHere(t, "--version").expect(t, 0, got.stdout)
}

func TestAFlagHasOneKindOfValueInEveryCommand(t *testing.T) {
	// A command that runs every combination takes a list of the same kind.
	plain := strings.NewReplacer("Slice", "", "Array", "", "64", "")
	kinds, commands := map[string]string{}, map[string]string{}
	everyCommand(newRootCommand(), func(cmd *cobra.Command) {
		if slices.Contains([]string{"serve", "edge", "coordinator"}, cmd.Name()) {
			return // Their flags are made from the settings.
		}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			kind := plain.Replace(flag.Value.Type())
			if first, seen := kinds[flag.Name]; seen && first != kind {
				t.Errorf("--%s takes %s in %s, and %s in %s", flag.Name, first, commands[flag.Name], kind, cmd.CommandPath())
			}
			kinds[flag.Name], commands[flag.Name] = kind, cmd.CommandPath()
		})
	})
}
