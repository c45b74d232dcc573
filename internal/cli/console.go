package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/server"
)

func consoleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "console",
		Short: "Look at access, decisions and the directory in a browser",
		Long: "Serve the read-only web console on loopback until interrupted, and print its URL, which holds a secret. " +
			"It writes nothing, works beside a running server, and shows the files and the store as they are at each page.",
		Args:    operands(),
		Example: "  keyway console\n  keyway console --listen 127.0.0.1:9194",
	}
	configFile := addConfigFlag(cmd)
	address := cmd.Flags().String("listen", "127.0.0.1:0", "the loopback `ADDRESS` to serve on; port 0 is any free one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		return server.RunConsole(cmd.Context(), settings, *address, func(url string) {
			fmt.Fprintln(cmd.OutOrStdout(), url)
			fmt.Fprintln(cmd.ErrOrStderr(), "Open this address in a browser. Whoever has it can read the whole directory. Press Ctrl-C to stop.")
		})
	}
	return cmd
}
