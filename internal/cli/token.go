package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/token"
)

func tokenCommand() *cobra.Command {
	return group("token", "Sign, verify and revoke tokens", tokenSignCommand(), tokenVerifyCommand(), tokenRevokeCommand(), tokenRotateKeyCommand())
}

// revokedByIDFor is the least time for which a token of unknown expiry is refused.
const revokedByIDFor = 30 * 24 * time.Hour

func tokenRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke (TOKEN-FILE | TOKEN | --id ID)",
		Short: "Have every server refuse a token",
		Long: "Have every server on the store refuse a token. Give a file that holds it (- is standard input), the token itself, " +
			"or the id that the log and `keyway explain` show. Another issuer's token is refused by keyway, but stays valid at its issuer.",
		Args:    optionalOperand("TOKEN-FILE"),
		Example: "  keyway token revoke leaked.jwt --reason 'pasted into a ticket'",
	}
	configFile, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	id := cmd.Flags().String("id", "", "revoke the token with this `ID`, for 30 days or api.token_lifetime if that is longer")
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (len(args) == 1) == (*id != "") {
			return errors.New("give either the token, or a file that holds it, or --id")
		}
		usual, err := token.CheckID(*id)
		if err != nil {
			return fmt.Errorf("nothing was changed: %w", err)
		}
		done := "revoked the token"
		if *id != "" && !usual {
			done = "recorded the id"
			warn(cmd.ErrOrStderr(), "%q does not look like a token's id, and refuses nobody unless it is one; "+
				"take the id from the log or `keyway explain`, or refuse a user or a certificate with `keyway block add`", *id)
		}
		return configFile.withStore(cmd, func(opened openedStore) error {
			now := time.Now()
			revocation := directory.Revocation{TokenID: *id, ExpiresAt: now.Add(revokedByIDFor)}
			if api := opened.settings.API; api != nil {
				revocation.ExpiresAt = now.Add(max(revokedByIDFor, api.TokenLifetime.Duration))
			}
			if len(args) == 1 {
				found, err := findToken(cmd, opened, args[0], now)
				if err != nil {
					return err
				}
				revocation = directory.Revocation{TokenID: found.ID, ExpiresAt: found.UsableUntil(now)}
			}
			opened.writeFiles(cmd)
			if err := opened.Revoke(cmd.Context(), revocation.TokenID, revocation.ExpiresAt); err != nil {
				return err
			}
			if *asJSON {
				return printJSON(cmd.OutOrStdout(), revocation)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s %s until %s\n", done, revocation.TokenID, revocation.ExpiresAt.UTC().Format(time.RFC3339))
			return err
		})
	}
	return cmd
}

func findToken(cmd *cobra.Command, opened openedStore, argument string, now time.Time) (*token.Token, error) {
	text, err := readTokenArgument(cmd, argument)
	if err != nil {
		return nil, err
	}
	// A mistake in some service's policy must not stand in the way of a revocation.
	settings := *opened.settings
	settings.Services = nil
	engine, err := decision.New(&settings, opened)
	if err != nil {
		return nil, err
	}
	found, err := engine.Tokens().Find(cmd.Context(), text, nil, now)
	if token.IsRefusal(err) {
		fmt.Fprintf(cmd.ErrOrStderr(), "nothing was revoked: the argument is neither a valid token nor a file that holds one (%s): %v\n", reason.Of(err).Code.Name, err)
		return nil, errDenied
	}
	return found, err
}

// readTokenArgument takes an argument that names no file for the token itself.
func readTokenArgument(cmd *cobra.Command, argument string) (string, error) {
	raw, err := []byte(argument), error(nil)
	if _, missing := os.Stat(argument); missing == nil || argument == "-" {
		_, raw, err = readText(cmd, argument)
	}
	return strings.TrimPrefix(strings.TrimSpace(string(raw)), "Bearer "), err
}

func tokenRotateKeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate-key",
		Short: "Sign new tokens with a new key",
		Long: "Add a signing key to those that keyway keeps under state_dir. A running server starts to sign with it, and tokens " +
			"already out stay valid. Keys whose tokens have all expired are deleted.",
		Args:    operands(),
		Example: "  keyway token rotate-key",
	}
	configFile := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		if settings.API == nil {
			return errors.New("the configuration has no api section, so keyway signs no tokens")
		}
		added, removed, err := token.RotateKey(settings.API, time.Now())
		printRotation(cmd.OutOrStdout(), added, removed)
		return err
	}
	return cmd
}
