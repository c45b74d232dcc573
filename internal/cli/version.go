package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker in a release.
var version string

// currentVersion falls back on what `go install` recorded.
func currentVersion() string {
	if version != "" {
		return version
	}
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" && build.Main.Version != "(devel)" {
		return build.Main.Version
	}
	return "devel"
}

const platform = runtime.GOOS + "/" + runtime.GOARCH

func versionLine() string {
	return fmt.Sprintf("keyway %s %s (%s)\n", currentVersion(), platform, runtime.Version())
}

// addVersionFlag does without cobra's own, whose template would make the linker keep every method.
func addVersionFlag(root *cobra.Command) {
	asked, otherwise := root.Flags().Bool("version", false, "print the version and platform"), root.RunE
	root.RunE = func(cmd *cobra.Command, arguments []string) error {
		if !*asked {
			return otherwise(cmd, arguments)
		}
		_, err := fmt.Fprint(cmd.OutOrStdout(), versionLine())
		return err
	}
}

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version and platform", Example: "  keyway version", Args: operands()}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]string{"version": currentVersion(), "platform": platform, "go": runtime.Version()})
		}
		_, err := fmt.Fprint(cmd.OutOrStdout(), versionLine())
		return err
	}
	return cmd
}
