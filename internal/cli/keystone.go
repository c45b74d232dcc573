package cli

import "github.com/spf13/cobra"

func keystoneCommand() *cobra.Command {
	return group("keystone", "Follow an OpenStack Keystone")
}
