package cli

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/assertion"
)

func assertionCommand() *cobra.Command {
	return group("assertion", "Manage the keys that sign assertions", assertionKeysCommand(), assertionRotateKeyCommand())
}

func loadWithAssertions(configFile *configFlag) (*config.Config, error) {
	settings, err := configFile.load()
	if err == nil && settings.Assertions == nil {
		return nil, errors.New("keyway signs no assertions with this configuration; give a service `assertion: {}`")
	}
	return settings, err
}

func assertionKeysCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keys",
		Short: "Print the public keys that verify assertions",
		Long: "Print the public keys that verify assertions, as a JWK Set. The admin listener serves the same at /assertion/jwks.json. " +
			"If the keys are under state_dir and there is none yet, make the first.",
		Args:    operands(),
		Example: "  keyway assertion keys > jwks.json",
	}
	configFile, _ := addConfigFlag(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := loadWithAssertions(configFile)
		if err != nil {
			return err
		}
		if err := assertion.EnsureKey(settings.Assertions); err != nil {
			return err
		}
		signer, err := assertion.NewSigner(settings.Assertions, settings.TokenKeyFiles(), 1)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", signer.JWKS())
		return err
	}
	return cmd
}

func assertionRotateKeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate-key",
		Short: "Sign new assertions with a new key",
		Long: "Add a key to those that keyway keeps under state_dir. A running server starts to sign with it, so backends must fetch " +
			"the keys again when they meet a new one. Keys whose assertions have all expired are deleted.",
		Args:    operands(),
		Example: "  keyway assertion rotate-key",
	}
	configFile := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := loadWithAssertions(configFile)
		if err != nil {
			return err
		}
		added, removed, err := assertion.RotateKey(settings.Assertions, time.Now())
		printRotation(cmd.OutOrStdout(), added, removed)
		return err
	}
	return cmd
}

func printRotation(out io.Writer, added string, removed []string) {
	if added != "" {
		fmt.Fprintln(out, "added", added)
	}
	for _, file := range removed {
		fmt.Fprintln(out, "removed", file)
	}
}
