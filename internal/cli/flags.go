package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
)

const defaultConfig = "keyway.yaml"

// configFlag is the value of -c.
type configFlag struct {
	path string
	cmd  *cobra.Command
}

// addConfigFlag is for a command that needs a configuration.
func addConfigFlag(cmd *cobra.Command) *configFlag {
	flag := &configFlag{cmd: cmd}
	cmd.Flags().StringVarP(&flag.path, "config", "c", defaultConfig, "the configuration `FILE`")
	return flag
}

// addOptionalConfigFlag is for a command that does something else without -c.
func addOptionalConfigFlag(cmd *cobra.Command, usage string) *configFlag {
	flag := &configFlag{cmd: cmd}
	cmd.Flags().StringVarP(&flag.path, "config", "c", "", usage)
	return flag
}

func (f *configFlag) given() bool { return f.cmd.Flags().Changed("config") }

// fallBack gives an optional -c the default, where the other flags call for a configuration.
func (f *configFlag) fallBack() {
	if !f.given() {
		f.path = defaultConfig
	}
}

// check refuses an empty -c, which is what an unset variable gives, and a missing default.
func (f *configFlag) check() error {
	if f.path == "" {
		return errors.New("-c is empty; name the configuration file with -c FILE")
	}
	if _, err := os.Lstat(f.path); !f.given() && errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no %s in this folder; name the configuration file with -c FILE, or write one with `keyway init DIR`", defaultConfig)
	}
	return nil
}

func (f *configFlag) load() (*config.Config, error) {
	if err := f.check(); err != nil {
		return nil, err
	}
	return config.Load(f.path)
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, for programs")
}

func addBatchFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("batch", "", "answer each JSON line of `FILE` (- is standard input) with a JSON line")
}

// singleValue is a flag whose second value must not silently replace the first.
type singleValue struct {
	pflag.Value
	name string
	cmd  *cobra.Command
}

func (v singleValue) Set(text string) error {
	switch earlier := v.String(); {
	case earlier == "" || earlier == text:
	case v.cmd.Name() == "grant" || v.cmd.Name() == "revoke": // These were released taking the last, which a script may rely on.
		warn(v.cmd.ErrOrStderr(), "--%s takes one value, so %q is left out; run one command for each", v.name, earlier)
	default:
		return fmt.Errorf("it is %q already, and takes one value; run one command for each", earlier)
	}
	return v.Value.Set(text)
}

// watchSecondValues is for those of the flags that cmd has, and that are text without a default.
func watchSecondValues(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.DefValue == "" {
			flag.Value = singleValue{flag.Value, name, cmd}
		}
	}
}

// operands requires exactly the named operands, and names them if they are not given.
func operands(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == len(names):
			return nil
		case len(names) == 0 && len(args) == 1 && cmd.Flags().Lookup("config") != nil && !cmd.Flags().Changed("config"):
			return fmt.Errorf("`%s` takes only flags; if %s is the configuration, write -c %[2]s", cmd.CommandPath(), args[0])
		case len(names) == 0:
			return fmt.Errorf("`%s` takes only flags, but was given %q; see `%[1]s --help`", cmd.CommandPath(), args)
		case len(args) == 0:
			return fmt.Errorf("`%s` takes %s, but was given nothing; see `%[1]s --help`", cmd.CommandPath(), strings.Join(names, " "))
		}
		return fmt.Errorf("`%s` takes %s, but was given %q; see `%[1]s --help`", cmd.CommandPath(), strings.Join(names, " "), args)
	}
}

// optionalOperand accepts the named operand or none.
func optionalOperand(name string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		return operands(name)(cmd, args)
	}
}

// describeFlagError adds the flag that was probably meant.
func describeFlagError(cmd *cobra.Command, err error) error {
	if unknown, found := errors.AsType[*pflag.NotExistError](err); found && unknown.GetSpecifiedShortnames() == "" {
		var names []string
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, "--"+flag.Name) })
		if hint := suggest.Hint("--"+unknown.GetSpecifiedName(), names); hint != "" {
			return fmt.Errorf("%w%s", err, hint)
		}
	}
	return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
}
