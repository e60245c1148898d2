package main

import "github.com/spf13/cobra"

func newExplainCommand() *cobra.Command {
	var flags adminFlags
	cmd := &cobra.Command{
		Use:   "explain URL",
		Short: "Tell where an object is cached, and why",
		Long: `Tell which edges hold the object at a URL, why there, how fresh it is, and which
pages and partners it has; or why it is not cached. The URL is not fetched.
With regions, it also tells what each of them holds.`,
		Example: `  covey explain https://www.example.com/app.js
  covey explain --admin 10.0.0.10:9080 --json https://www.example.com/`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := flags.client()
			if err != nil {
				return err
			}
			explanation, err := client.Explain(cmd.Context(), args[0])
			if err != nil {
				return callError(err)
			}
			return printReply(cmd, &flags, explanation)
		},
	}
	flags.addTo(cmd)
	return cmd
}
