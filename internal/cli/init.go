package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli/starter"
)

const starterSteps = `
Next, in that folder:
  keyway explain -c keyway.yaml --cert alex.pem -H 'X-Project-Id: shop' GET /v1/shop/orders/7
  keyway serve -c keyway.yaml
  envoy -c envoy.yaml    # forwards what is allowed to your service on 127.0.0.1:8080
  curl --cacert ca.pem --cert alex.pem --key alex.key -H 'X-Project-Id: shop' https://localhost:8443/v1/shop/orders/7

The CA is only for trying keyway out. Put your own in its place before real use.
`

const keystoneSteps = `
Next, in that folder, with OS_CLOUD set or an openrc file sourced:
  keyway keystone sync -c keyway.yaml
  keyway explain -c keyway.yaml --cert CLIENT.pem -H 'X-Project-Id: ID' GET /
  keyway serve -c keyway.yaml
  envoy -c envoy.yaml    # needs server.pem, server.key and your clients' CAs as ca.pem
`

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init DIR",
		Short: "Write a working starter",
		Long: "Write a configuration, a directory, a policy, Envoy's configuration and trial certificates into DIR. Nothing is overwritten. " +
			"With --from-keystone, write only the two configurations, and DIR defaults to the working folder.",
	}
	conf := cmd.Flags().String("from-keystone", "", "carry over the certificate and OAuth 2.0 settings of this keystone.conf `FILE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fromKeystone := cmd.Flags().Changed("from-keystone")
		if fromKeystone && len(args) == 0 {
			args = []string{"."}
		}
		if err := operands("DIR")(cmd, args); err != nil {
			return err
		}
		if !fromKeystone {
			files, err := starter.Shop()
			if err != nil {
				return err
			}
			return writeStarter(cmd, files, args[0], starterSteps)
		}
		files, notes, err := starter.FromKeystone(*conf)
		if err != nil {
			return err
		}
		for _, note := range notes {
			warn(cmd.ErrOrStderr(), "%s", note)
		}
		return writeStarter(cmd, files, args[0], keystoneSteps)
	}
	return cmd
}

func writeStarter(cmd *cobra.Command, files starter.Files, folder, steps string) error {
	if err := files.Write(folder); err != nil {
		return err
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "Wrote to %s: %s\n%s", folder, strings.Join(files.Names(), ", "), steps)
	return err
}
