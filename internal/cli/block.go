package cli

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/identity/blocking"
)

func blockCommand() *cobra.Command {
	return group("block", "Refuse a certificate, a SPIFFE ID or a user everywhere", blockAddCommand(), blockRemoveCommand(), blockListCommand())
}

const blockTargets = " (--cert FILE | --fingerprint HEX | --issuer DN --serial N | --spiffe-id URI | --user USER)"

// addTargetFlags adds the flags that name a caller, and returns what reads them.
func addTargetFlags(cmd *cobra.Command) func() (blocking.Target, error) {
	var target blocking.Target
	flags := cmd.Flags()
	file := flags.String("cert", "", "the certificate in this PEM or DER `FILE` (- is standard input)")
	flags.StringVar(&target.Fingerprint, "fingerprint", "", "the certificate with this SHA-256 or SHA-1 in `HEX`, with or without colons or spaces")
	flags.StringVar(&target.Issuer, "issuer", "", "with --serial, the `DN` of the certificate's issuer")
	flags.StringVar(&target.Serial, "serial", "", "with --issuer, the certificate's serial number `N`, in hex")
	flags.StringVar(&target.SPIFFEID, "spiffe-id", "", "every certificate and token with this `URI`")
	addNameFlags(cmd, &target.User, "user")
	return func() (blocking.Target, error) {
		if *file != "" {
			name, raw, err := readInput(cmd, *file)
			if err == nil {
				target.Certificates, err = textfile.ParseCertificates(name, raw)
			}
			if err != nil {
				return target, err
			}
		}
		if err := target.Check(); err != nil {
			return target, fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
		}
		return target, nil
	}
}

type blockOutput struct {
	changesOutput
	Matches []string `json:"matches"`
}

func blockAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add" + blockTargets,
		Short: "Refuse a caller on every server",
		Long: "Refuse a caller on every server, whoever owns its records and however it authenticates, and say whom that matches. " +
			"It waits for no other write, and no sync, prune or restore lifts it. It shortens no block that is there.",
		Example: "  keyway block add --cert stolen.pem --reason 'laptop stolen'",
		Args:    operands(),
	}
	configuration, asJSON, readTarget, readEnd := addConfigFlag(cmd), addJSONFlag(cmd), addTargetFlags(cmd), addEndFlags(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show whom it would match, and block nobody")
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		target, targetErr := readTarget()
		end, endErr := readEnd()
		if err := errors.Join(targetErr, endErr); err != nil {
			return err
		}
		return configuration.withStore(cmd, func(opened openedStore) error {
			blocker := blocking.Blocker{Store: opened.Store, Protocol: opened.settings.Certificates.Protocol, DryRun: *dryRun}
			if !*dryRun {
				opened.writeFiles(cmd)
			}
			report, err := blocker.Add(cmd.Context(), target, end, cmd.Flag("reason").Value.String())
			if err != nil && len(report.Changes) == 0 {
				return err
			}
			for _, warning := range report.Warnings {
				warn(cmd.ErrOrStderr(), "%s", printable(warning))
			}
			if *asJSON {
				return errors.Join(err, printJSON(cmd.OutOrStdout(), blockOutput{summarise(report.Changes, *dryRun, true), report.Matches}))
			}
			for _, match := range report.Matches {
				fmt.Fprintln(cmd.OutOrStdout(), "matches", printable(match))
			}
			return errors.Join(err, printChanges(cmd.OutOrStdout(), report.Changes, *dryRun, false))
		})
	}
	return cmd
}

func blockRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "remove" + blockTargets, Short: "Lift a block", Args: operands(),
		Example: "  keyway block remove --user blake --reason 'laptop found'",
	}
	configuration, asJSON, readTarget := addConfigFlag(cmd), addJSONFlag(cmd), addTargetFlags(cmd)
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		target, err := readTarget()
		if err != nil {
			return err
		}
		return configuration.withStore(cmd, func(opened openedStore) error {
			changes, err := opened.Update(cmd.Context(), target.PlanRemoval)
			return reportChanges(cmd, changes, err, *asJSON)
		})
	}
	return cmd
}

func blockListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list", Short: "Show who is blocked", Args: operands(),
		Example: "  keyway block list",
	}
	configuration, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return configuration.withStore(cmd, func(opened openedStore) error {
			snapshot, err := opened.read(cmd)
			if err != nil {
				return err
			}
			blocks := slices.AppendSeq([]directory.Block{}, snapshot.Blocks())
			if *asJSON {
				return printJSON(cmd.OutOrStdout(), map[string][]directory.Block{"blocks": blocks})
			}
			if len(blocks) == 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "nobody is blocked")
			}
			for _, block := range blocks {
				line := block.String()
				if block.Reason != "" {
					line += ": " + block.Reason
				}
				fmt.Fprintln(cmd.OutOrStdout(), printable(line))
			}
			return nil
		})
	}
	return cmd
}
