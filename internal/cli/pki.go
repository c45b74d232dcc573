package cli

import "github.com/spf13/cobra"

func pkiCommand() *cobra.Command {
	return group("pki", "Make a CA and a signing certificate")
}
