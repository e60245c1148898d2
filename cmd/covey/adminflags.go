package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
)

// adminFlags are what the commands that call a node's admin API share.
type adminFlags struct {
	file, address, token, tokenFile string
	json                            bool
}

func (f *adminFlags) addTo(cmd *cobra.Command) {
	cmd.GroupID = groupOperate
	flags := cmd.Flags()
	flags.StringVar(&f.address, "admin", "", "admin `address` of any node (default: COVEY_ADMIN, else "+config.Default().Admin+")")
	flags.StringVarP(&f.file, "config", "c", "", "a node's YAML `file`, to take the address and token from")
	flags.BoolVar(&f.json, "json", false, "print the API's reply as JSON")
	f.addTokenFlags(cmd)
}

func (f *adminFlags) addTokenFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.token, "admin-token", "", "admin `token` (default: COVEY_ADMIN_TOKEN)")
	flags.StringVar(&f.tokenFile, "admin-token-file", "", "`file` that holds the admin token (default: COVEY_ADMIN_TOKEN_FILE)")
	cmd.MarkFlagsMutuallyExclusive("admin-token", "admin-token-file")
}

func (f *adminFlags) client() (*admin.Client, error) {
	cfg, err := (&config.Source{File: f.file, Environ: os.Environ(), SkipFiles: true}).Load()
	if err != nil {
		return nil, err
	}
	token := cmp.Or(config.Secret(f.token), cfg.AdminToken)
	if file := cmp.Or(f.tokenFile, cfg.AdminTokenFile); file != "" && f.token == "" {
		if token, err = config.ReadSecret(file); err != nil {
			return nil, fmt.Errorf("admin token: %w", err)
		}
	}
	client, err := admin.NewClient(cmp.Or(f.address, cfg.Admin), token)
	if err != nil {
		return nil, usage(err)
	}
	return client, nil
}

// printReply writes a reply for people, or as JSON if asked.
func printReply[T interface{ WriteText(io.Writer) error }](cmd *cobra.Command, f *adminFlags, reply T) error {
	if f.json {
		return printJSON(cmd.OutOrStdout(), reply)
	}
	return reply.WriteText(cmd.OutOrStdout())
}

// callError gives a failed call its exit code, and a hint where one helps.
func callError(err error) error {
	refusal, refused := errors.AsType[*admin.Refusal](err)
	switch {
	case refused && refusal.Code == http.StatusBadRequest:
		return usage(err)
	case refused && refusal.Code == http.StatusUnauthorized:
		return fmt.Errorf("%w; give --admin-token-file or COVEY_ADMIN_TOKEN", err)
	}
	return err
}
