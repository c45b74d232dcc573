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
	root := group("keyway", "An external authorization server for Envoy and Istio")
	root.Long = root.Short + ".\n\nCommands that need a configuration read " + defaultConfig + " in the current folder, or the file that -c names."
	root.Example = "  keyway init trial && cd trial\n  keyway explain --cert alex.pem -H 'X-Project-Id: shop' GET /v1/shop/orders/7"
	task := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
		}
		root.AddCommand(commands...)
	}
	task("Set up a service", initCommand(), routesCommand(), validateCommand(), meshCommand())
	task("Run and watch it", serveCommand(), statusCommand(), consoleCommand(), storeCommand())
	task("Give and take away access", directoryCommand(), blockCommand(), keystoneCommand())
	task("Find out who may do what, and why", explainCommand(), accessCommand(), certCommand(), mappingCommand())
	task("Try a change before you make it", testCommand(), policyCommand(), replayCommand())
	task("Work with tokens and signatures", tokenCommand(), assertionCommand(), messageCommand(), pkiCommand())
	root.AddCommand(versionCommand())
	root.SilenceErrors, root.SilenceUsage = true, true
	addVersionFlag(root)
	root.SetFlagErrorFunc(describeFlagError)
	return root
}

// group makes a command that only holds others, and shows an example of each. A
// misspelt subcommand is an error, where cobra alone would print help and succeed.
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
	var examples []string
	for _, command := range commands {
		first, _, _ := strings.Cut(command.Example, "\n")
		examples = append(examples, first)
	}
	parent.Example = strings.Join(examples, "\n")
	return parent
}
