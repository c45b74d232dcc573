package cli

import "github.com/spf13/cobra"

func tokenCommand() *cobra.Command {
	return group("token", "Sign, verify and revoke tokens")
}
