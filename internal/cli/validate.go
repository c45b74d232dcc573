package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/server"
)

func validateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "validate",
		Short: "Check a configuration and all that it names, without serving",
		Long: "Load everything that serve would, report every mistake, and warn of what is probably not meant. " +
			"It writes nothing, and connects to Redis only if store.files name records that they do not hold.",
		Args: operands(),
	}
	configFile, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		report, err := server.Validate(cmd.Context(), settings)
		if err != nil {
			return err
		}
		warnings, out := append(append([]string{}, report.Warnings...), expiryWarnings(report.Expiries)...), cmd.OutOrStdout()
		if *asJSON {
			return printJSON(out, struct {
				Valid    bool     `json:"valid"`
				Warnings []string `json:"warnings"`
			}{true, warnings})
		}
		routes := 0
		for _, service := range report.Services {
			routes += len(service.Routes)
		}
		for _, warning := range warnings {
			fmt.Fprintln(out, "warning:", warning)
		}
		_, err = fmt.Fprintf(out, "%s is valid: %s, %s, %s\n", configFile.path,
			count(len(report.Services), "service"), count(routes, "route"), count(report.Records, "directory record"))
		return err
	}
	return cmd
}
