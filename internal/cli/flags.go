package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
)

// configFlag is the value of -c.
type configFlag struct{ path string }

func addConfigFlag(cmd *cobra.Command) *configFlag {
	flag := &configFlag{}
	cmd.Flags().StringVarP(&flag.path, "config", "c", "", "the configuration `FILE`")
	return flag
}

func (f *configFlag) load() (*config.Config, error) {
	if f.path == "" {
		return nil, errors.New("name the configuration file with -c FILE; `keyway init DIR` writes one")
	}
	return config.Load(f.path)
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, for programs")
}

func addBatchFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("batch", "", "answer each JSON line of `FILE` (- is standard input) with a JSON line")
}

// operands requires exactly the named operands, and names them if they are not given.
func operands(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == len(names):
			return nil
		case len(names) == 0:
			return fmt.Errorf("`%s` takes only flags, but was given %q; see `%[1]s --help`", cmd.CommandPath(), args)
		}
		return fmt.Errorf("`%s` takes %s, but was given %q; see `%[1]s --help`", cmd.CommandPath(), strings.Join(names, " "), args)
	}
}
