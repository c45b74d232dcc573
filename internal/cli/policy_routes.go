package cli

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli/routedraft"
	"github.com/keyway/keyway/internal/format/oslo"
)

func policyRoutesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "routes", Short: "Draft a route table from the operations in a service's defaults", Args: operands(),
		Long:    "Draft a route table from the operations in a service's defaults. A comment marked DECIDE stands wherever a person must choose.",
		Example: "  keyway policy routes --defaults nova.yaml --prefix /v2.1",
	}
	files, asJSON := addPolicyFlags(cmd), addJSONFlag(cmd)
	prefix := cmd.Flags().String("prefix", "", "the `PATH` under which the service is mounted, such as /v2.1")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		policy, err := oslo.Load(*files)
		if err != nil {
			return err
		}
		draft, err := routedraft.New(policy, *prefix)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), draft)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), draft.YAML())
		return err
	}
	return cmd
}
