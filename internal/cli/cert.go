package cli

import "github.com/spf13/cobra"

func certCommand() *cobra.Command {
	return group("cert", "Look at certificates")
}
