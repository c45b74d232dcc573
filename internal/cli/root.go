// Package cli is the keyway command line, one file for each command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/base/suggest"
)

// The exit statuses.
const (
	exitDone      = 0
	exitDenied    = 1
	exitCannotRun = 2
)

// errDenied ends a command that ran and has printed its answer, which was no.
var errDenied = errors.New("denied")

// Run runs the command that args name and returns its exit status.
func Run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// After the first signal, a second one ends the process at once.
	context.AfterFunc(ctx, stop)

	root := Root()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	switch err := root.ExecuteContext(ctx); {
	case err == nil:
		return exitDone
	case errors.Is(err, errDenied):
		return exitDenied
	default:
		for _, line := range errorLines(err) {
			fmt.Fprintln(stderr, "keyway:", line)
		}
		return exitCannotRun
	}
}

func errorLines(err error) []string {
	if err == nil {
		return []string{}
	}
	return strings.Split(strings.TrimSpace(err.Error()), "\n")
}

// Root returns the tree of commands.
func Root() *cobra.Command {
	root := group("keyway", "An external authorization server for Envoy and Istio",
		serveCommand(), validateCommand(), initCommand(), explainCommand(), statusCommand(), versionCommand(),
		certCommand(), mappingCommand(), directoryCommand(), blockCommand(), storeCommand(), policyCommand(), testCommand(), accessCommand(), replayCommand(),
		assertionCommand(), routesCommand(),
		tokenCommand(), pkiCommand(), messageCommand(), keystoneCommand(), meshCommand(), consoleCommand(),
	)
	root.SilenceErrors, root.SilenceUsage = true, true
	addVersionFlag(root)
	root.SetFlagErrorFunc(describeFlagError)
	return root
}

// group makes a command that only holds others. A misspelt subcommand is an
// error, where cobra alone would print help and succeed.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{
		Use: name, Short: short, Args: cobra.ArbitraryArgs,
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE: func(cmd *cobra.Command, args []string) error {
			var names []string
			for _, child := range cmd.Commands() {
				names = append(names, child.Name())
			}
			if len(args) > 0 {
				return fmt.Errorf("`%s` has no command %q%s\nsee `%[1]s --help`", cmd.CommandPath(), args[0], suggest.Hint(args[0], names))
			}
			return errors.Join(cmd.Help(), fmt.Errorf("`%s` needs one of the commands above", cmd.CommandPath()))
		},
	}
	parent.AddCommand(commands...)
	return parent
}
