package cli

import "github.com/spf13/cobra"

func messageCommand() *cobra.Command {
	return group("message", "Sign and verify messages")
}
