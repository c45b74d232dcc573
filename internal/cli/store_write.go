package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// maxReason bounds --reason, in bytes.
const maxReason = 1024

// addReasonFlag makes cmd one that writes. withStore reads the flag.
// It comes after the flags that say whom or what the write is about.
func addReasonFlag(cmd *cobra.Command) {
	watchSecondValues(cmd, "user", "group", "role", "project", "domain", "name", "id", "cert", "fingerprint", "issuer", "serial", "spiffe-id")
	cmd.Flags().String("reason", "", "the `TEXT` that the history records as the reason")
}

// actorAnnotation is the key under which a command that writes for somebody else names itself.
const actorAnnotation = "actor"

// nameAuthor says who makes a command's writes.
func nameAuthor(cmd *cobra.Command) error {
	reason := cmd.Flags().Lookup("reason")
	if reason == nil {
		return nil
	}
	if len(reason.Value.String()) > maxReason {
		return fmt.Errorf("--reason is longer than the limit of %d bytes", maxReason)
	}
	author := store.LocalAuthor(reason.Value.String())
	if part := cmd.Annotations[actorAnnotation]; part != "" {
		author = store.PartAuthor(part, author.Reason)
	}
	cmd.SetContext(store.WithAuthor(cmd.Context(), author))
	return nil
}

// reportChanges prints what a write made, also if that ended with an error.
func reportChanges(cmd *cobra.Command, changes directory.ChangeList, err error, asJSON bool) error {
	if err != nil && changes.Len() == 0 {
		return err
	}
	return errors.Join(err, printChanges(cmd.OutOrStdout(), changes, false, asJSON))
}

// changeCommand completes a command that makes one everyday change.
func changeCommand(cmd *cobra.Command, request func(args []string) (directory.Request, error)) *cobra.Command {
	configuration, owner, asJSON := addConfigFlag(cmd), addOwnerFlag(cmd), addJSONFlag(cmd)
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		asked, err := request(args)
		if err := errors.Join(owner.Check(), err); err != nil {
			return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
		}
		return configuration.withStore(cmd, func(opened openedStore) error {
			opened.writeFiles(cmd)
			var before *directory.Snapshot
			plan := asked.Plan
			asked.Plan = func(owner directory.Owner, s *directory.Snapshot, whole bool) (directory.Changes, error) {
				before = s
				return plan(owner, s, whole)
			}
			changes, err := opened.Change(cmd.Context(), *owner, asked)
			for _, change := range changes {
				if warning := before.EndWarning(change); warning != "" {
					opened.Warn(warning)
				}
			}
			return reportChanges(cmd, changes, err, *asJSON)
		})
	}
	return cmd
}

// addEndFlags adds --for and --until. The end that they give is zero for neither.
func addEndFlags(cmd *cobra.Command) func() (time.Time, error) {
	length := cmd.Flags().String("for", "", "end after this `DURATION`, such as 90m, 8h or 30d")
	until := cmd.Flags().String("until", "", "end at this `TIME`, such as 2030-01-31T17:00:00Z")
	cmd.MarkFlagsMutuallyExclusive("for", "until")
	// An empty value, as from a variable that is not set, must not mean for ever.
	return func() (end time.Time, err error) {
		switch {
		case cmd.Flags().Changed("for"):
			return directory.EndAfter(*length, time.Now())
		case cmd.Flags().Changed("until"):
			if end, err = directory.ParseTime(*until); err == nil && !end.After(time.Now()) {
				err = fmt.Errorf("--until %s is in the past", *until)
			}
		}
		return end, err
	}
}

func storeCommand() *cobra.Command {
	return group("store", "Look after the store", storeUpgradeCommand())
}

type upgradeOutput struct {
	From   int  `json:"from"`
	To     int  `json:"to"`
	DryRun bool `json:"dry_run"`
}

func storeUpgradeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Raise the store's format, once every server runs this release",
		Long: "Raise the store to format 2, which blocks and end times need. It is one atomic write that changes no record, and it cannot be undone. " +
			"Upgrade every server first: " + store.FormatWarning + ".",
		Args:    operands(),
		Example: "  keyway store upgrade --dry-run",
	}
	configuration, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show the format, and leave it")
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return configuration.withStore(cmd, func(opened openedStore) error {
			from, err := opened.Format(cmd.Context())
			if err == nil && !*dryRun {
				opened.writeFiles(cmd)
				err = opened.Upgrade(cmd.Context())
			}
			switch out := cmd.OutOrStdout(); {
			case err != nil:
			case *asJSON:
				err = printJSON(out, upgradeOutput{from, store.LatestFormat, *dryRun})
			case from == store.LatestFormat:
				_, err = fmt.Fprintf(out, "the store has format %d already\n", from)
			case *dryRun:
				_, err = fmt.Fprintf(out, "dry run: would raise the store's format from %d to %d; %s\n", from, store.LatestFormat, store.FormatWarning)
			default:
				_, err = fmt.Fprintf(out, "raised the store's format from %d to %d\n", from, store.LatestFormat)
			}
			return err
		})
	}
	return cmd
}
