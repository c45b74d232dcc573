package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/starter"
)

const starterSteps = `
Next, in that folder:
  keyway explain -c keyway.yaml --cert alex.pem -H 'X-Project-Id: shop' GET /v1/shop/orders/7
  keyway serve -c keyway.yaml
  envoy -c envoy.yaml    # forwards what is allowed to your service on 127.0.0.1:8080
  curl --cacert ca.pem --cert alex.pem --key alex.key -H 'X-Project-Id: shop' https://localhost:8443/v1/shop/orders/7

The CA is only for trying keyway out. Put your own in its place before real use.
`

func initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init DIR",
		Short: "Write a working starter",
		Long:  "Write a configuration, a directory, a policy, Envoy's configuration and trial certificates into DIR. Nothing is overwritten.",
		Args:  operands("DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			files, err := starter.Shop()
			if err != nil {
				return err
			}
			if err := files.Write(args[0]); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote to %s: %s\n%s", args[0], strings.Join(files.Names(), ", "), starterSteps)
			return err
		},
	}
}
