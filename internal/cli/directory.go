package cli

import "github.com/spf13/cobra"

func directoryCommand() *cobra.Command {
	return group("directory", "Read and change users, projects and roles")
}
