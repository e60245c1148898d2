package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/top"
)

func newTopCommand() *cobra.Command {
	var flags adminFlags
	var query admin.TopQuery
	var once bool
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show what is loading the origin",
		Long: `Show the heaviest paths, clients and reasons of the last 10 to 12 seconds, on
every edge of every region, with advice where the evidence is plain. On a
terminal it is live until Ctrl-C. Elsewhere, and with --json, it prints once.`,
		Example: `  covey top
  covey top --by url,agent --sort origin-time
  covey top --by client --site shop.example.com --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := flags.client()
			if err != nil {
				return err
			}
			if screen, ok := cmd.OutOrStdout().(*os.File); ok && term.IsTerminal(int(screen.Fd())) && !once && !flags.json {
				return watchTop(cmd.Context(), screen, client, query)
			}
			reply, err := client.Top(cmd.Context(), query)
			if err != nil {
				return callError(err)
			}
			if err := printReply(cmd, &flags, reply); err != nil || reply.Edges > 0 {
				return err
			}
			return errors.New("no edge answered")
		},
	}
	cmd.Flags().StringSliceVar(&query.By, "by", admin.TopDefaults, "`tables` to show: "+strings.Join(top.Tables, ", "))
	cmd.Flags().StringVar(&query.Sort, "sort", top.Sorts[top.OriginRequests], "`column` to sort by: "+strings.Join(top.Sorts, ", "))
	cmd.Flags().StringSliceVar(&query.Sites, "site", nil, "count only the sites that list these `hosts`")
	cmd.Flags().IntVar(&query.Rows, "rows", 0, "`number` of rows in each table (default: 10, or what fits the terminal)")
	cmd.Flags().BoolVar(&once, "once", false, "print once, also on a terminal")
	for flag, values := range map[string][]string{"by": top.Tables, "sort": top.Sorts} {
		_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)) // Both flags exist.
	}
	flags.addTo(cmd)
	return cmd
}

// watchTop redraws the screen until ctx ends, and leaves the last figures on it. Once it has drawn any it outlasts a
// failure, since nodes restart during an incident.
func watchTop(ctx context.Context, screen *os.File, client *admin.Client, query admin.TopQuery) error {
	const clearScreen, interval = "\x1b[H\x1b[2J", 2 * time.Second
	var figures bytes.Buffer
	for {
		next, sized := time.After(interval), query
		width, height, err := term.GetSize(int(screen.Fd()))
		if err != nil || width*height == 0 {
			width, height = 80, 24
		}
		if sized.Rows == 0 {
			const summaryLines, headerLines = 9, 2
			sized.Rows = min(max((height-summaryLines)/max(len(query.By), 1)-headerLines, 1), top.MaxRows)
		}
		var warning string
		switch reply, err := client.Top(ctx, sized); {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // Ctrl-C is how it is meant to end.
		case err == nil:
			figures.Reset()
			_ = reply.WriteText(&figures) // A buffer takes all.
		case figures.Len() == 0:
			return callError(err)
		default:
			warning = "No fresh figures: " + redact.Printable(err.Error()) + "\n"
		}
		if _, err := fmt.Fprint(screen, clearScreen+fitScreen(warning+figures.String(), width, height)); err != nil {
			return err
		}
		select {
		case <-next:
		case <-ctx.Done():
			return nil
		}
	}
}

// fitScreen returns the lines that fit once the terminal has wrapped them, so that the first never scroll away.
func fitScreen(text string, width, height int) string {
	end := 0
	for line := range strings.Lines(text) {
		if height -= 1 + max(utf8.RuneCountInString(line)-2, 0)/width; height < 1 {
			break
		}
		end += len(line)
	}
	return text[:end]
}
