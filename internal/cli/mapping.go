package cli

import "github.com/spf13/cobra"

func mappingCommand() *cobra.Command {
	return group("mapping", "Try mapping rules")
}
