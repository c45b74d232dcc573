package cli

import (
	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/server"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "serve",
		Short:   "Run the server",
		Long:    "Answer Envoy's checks until SIGTERM or SIGINT; a second signal ends it at once. The files are reloaded when they change, and on SIGHUP.",
		Args:    operands(),
		Example: "  keyway serve\n  keyway serve -c /etc/keyway/keyway.yaml",
	}
	configFile := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		return server.Run(cmd.Context(), settings, server.Process{Version: currentVersion(), Stdout: cmd.OutOrStdout(), Stderr: cmd.ErrOrStderr()})
	}
	return cmd
}
