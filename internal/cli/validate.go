package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/server"
)

// validation is the JSON form of validate.
type validation struct {
	Valid    bool     `json:"valid"`
	Errors   []string `json:"errors"`
	Warnings []string `json:"warnings"`
}

func validateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "validate",
		Short: "Check a configuration and all that it names, without serving",
		Long: "Load everything that serve would, report every mistake, and warn of what is probably not meant. " +
			"It writes nothing, and connects to Redis only if store.files name records that they do not hold.",
		Args:    operands(),
		Example: "  keyway validate\n  keyway validate -c next/keyway.yaml",
	}
	configFile, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var report server.Report
		settings, err := configFile.load()
		if err == nil {
			report, err = server.Validate(cmd.Context(), settings)
		}
		warnings, out := append(append([]string{}, report.Warnings...), expiryWarnings(report.Expiries)...), cmd.OutOrStdout()
		if *asJSON {
			return errors.Join(err, printJSON(out, validation{err == nil, errorLines(err), warnings}))
		} else if err != nil {
			return err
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
