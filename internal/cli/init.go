package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli/routedraft"
	"github.com/keyway/keyway/internal/cli/starter"
)

const starterSteps = `
Next, in that folder:
  keyway explain --cert alex.pem -H 'X-Project-Id: shop' GET /v1/shop/orders/7
  keyway serve
  envoy -c envoy.yaml --disable-hot-restart  # forwards what is allowed to your service on 127.0.0.1:8080
  curl --cacert ca.pem --cert alex.pem --key alex.key -H 'X-Project-Id: shop' https://localhost:8443/v1/shop/orders/7

The CA is only for trying keyway out. Put your own in its place before real use.
`

// applicationSteps takes a method, a quoted path and the backend.
const applicationSteps = `
Next, in that folder:
  keyway explain --cert alex.pem %[1]s %[2]s
  keyway serve
  envoy -c envoy.yaml --disable-hot-restart  # forwards what is allowed to %[3]s
  curl --cacert ca.pem --cert alex.pem --key alex.key -X %[1]s https://localhost:8443%[2]s

blake.pem is a second caller, who is refused until you add the user blake.
Read policy.yaml, and settle any line marked DECIDE there or in routes.yaml.
The CA is only for trying keyway out. Put your own in its place before real use.
`

const keystoneSteps = `
Next, in that folder, with OS_CLOUD set or an openrc file sourced:
  keyway keystone sync
  keyway explain --cert CLIENT.pem -H 'X-Project-Id: ID' GET /
  keyway serve
  envoy -c envoy.yaml --disable-hot-restart  # needs server.pem, server.key and your clients' CAs as ca.pem
`

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init DIR",
		Short: "Write a working starter",
		Long: "Write a configuration, a directory, a policy, Envoy's configuration and trial certificates into DIR. Nothing is overwritten. " +
			"With --openapi and --backend, they are for that application, with its routes. With --from-keystone, write only the two configurations. " +
			"With either, DIR defaults to the working folder.",
		Example: "  keyway init trial\n  keyway init alerts --openapi openapi.yaml --backend 127.0.0.1:9093",
	}
	conf := cmd.Flags().String("from-keystone", "", "carry over the certificate and OAuth 2.0 settings of this keystone.conf `FILE`")
	described := cmd.Flags().String("openapi", "", "protect the API that this `FILE` describes, in OpenAPI or as a protobuf descriptor set")
	backend, options := cmd.Flags().String("backend", "", "with --openapi, the `HOST:PORT` of the application"), addImportFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("from-keystone", "openapi")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fromKeystone, forApplication := cmd.Flags().Changed("from-keystone"), slices.ContainsFunc([]string{"openapi", "backend", "tenant", "prefix"}, cmd.Flags().Changed)
		if (fromKeystone || forApplication) && len(args) == 0 {
			args = []string{"."}
		}
		if err := operands("DIR")(cmd, args); err != nil {
			return err
		}
		if forApplication {
			return initApplication(cmd, args[0], *described, *backend, options())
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

func initApplication(cmd *cobra.Command, folder, described, backend string, options routedraft.Options) error {
	if described == "" || backend == "" {
		return errors.New("a starter for an application needs both --openapi FILE and --backend HOST:PORT")
	}
	api, err := importAPI(cmd, described, options)
	if err != nil {
		return err
	}
	files, err := starter.Application(api, backend)
	if err != nil {
		return err
	}
	method, path := api.Example("shop")
	// The path comes from the document, and the steps are pasted into a shell.
	if strings.ContainsFunc(path, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-:%", r)
	}) {
		path = "'" + strings.ReplaceAll(printable(path), "'", "%27") + "'"
	}
	return writeStarter(cmd, files, folder, fmt.Sprintf(applicationSteps, method, path, backend))
}

func writeStarter(cmd *cobra.Command, files starter.Files, folder, steps string) error {
	if err := files.Write(folder); err != nil {
		return err
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "Wrote to %s: %s\n%s", folder, strings.Join(files.Names(), ", "), steps)
	return err
}
