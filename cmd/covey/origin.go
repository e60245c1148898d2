package main

import (
	"fmt"
	"net"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/origin"
)

func newOriginCommand() *cobra.Command {
	var pages, listen string
	var options origin.Options
	cmd := &cobra.Command{
		Use:   "origin --pages FILE",
		Short: "Serve the objects of a page set, as a synthetic origin",
		Long: `Answers for every host in a page set over cleartext HTTP/1.1 and HTTP/2, with
bodies of the set's sizes that ` + "`covey load`" + ` can verify.`,
		GroupID: groupMeasure,
		Example: `  covey origin --pages pages.jsonl --listen 127.0.0.1:3000 --delay 20ms`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if options.Delay < 0 || !(options.DelayScale >= 0) || options.MaxAge < time.Second {
				return usagef("--delay and --delay-scale must be 0 or more, and --max-age at least 1s")
			}
			if _, _, err := net.SplitHostPort(listen); err != nil {
				return usagef("--listen %q: want host:port", listen)
			}
			set, err := loadPages(cmd, pages)
			if err != nil {
				return err
			}
			listener, err := net.Listen("tcp", listen)
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "serving %s at http://%s\n", present.Pages(set), listener.Addr())
			server := origin.New(set, options)
			if err := server.Serve(cmd.Context(), listener); err != nil {
				return err
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "served", report.Count(server.Requests(), "request"))
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&pages, "pages", "", "page set `file` to serve; - is standard input")
	flags.StringVar(&listen, "listen", "127.0.0.1:3000", "`address` to listen on")
	flags.DurationVar(&options.Delay, "delay", 0, "wait before every response")
	flags.Float64Var(&options.DelayScale, "delay-scale", 0, "also wait this multiple of the object's recorded ms")
	flags.DurationVar(&options.MaxAge, "max-age", 24*time.Hour, "how long responses stay fresh")
	flags.BoolVar(&options.RespectUncacheable, "respect-uncacheable", false, "send no-store for the objects that the set marks as not cacheable")
	_ = cmd.MarkFlagRequired("pages")
	return cmd
}
