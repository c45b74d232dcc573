package cli

import "github.com/spf13/cobra"

func policyCommand() *cobra.Command {
	return group("policy", "Translate, try and compare policies")
}
