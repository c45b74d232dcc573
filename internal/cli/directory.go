package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/importer"
)

func directoryCommand() *cobra.Command {
	return group("directory", "Read and change users, projects and roles",
		directoryApplyCommand(), directoryExportCommand(), directoryGrantCommand(), directoryRevokeCommand(), directoryRolesCommand(),
		directoryUserCommand(), directoryMemberCommand(), directoryImportCommand(), directoryHistoryCommand())
}

func addOwnerFlag(cmd *cobra.Command) *directory.Owner {
	owner := directory.Operator
	cmd.Flags().StringVar((*string)(&owner), "owner", string(owner), "act as the owner `NAME`, to keep one operator's or pipeline's records apart from another's")
	return &owner
}

func directoryApplyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "apply DIRECTORY-FILE...",
		Short: "Create and update the records that directory files declare",
		Long: "Create and update the records that directory files declare (- is standard input). Either every change is made or none.\n" +
			"Running servers follow within milliseconds.\n\n" +
			"A record that another owner already holds in the same form is left to that owner, and a member whom another owner added stays in the group. Each gets a warning.",
		Example: "  keyway directory apply --dry-run --prune team.yaml",
	}
	configuration, owner, asJSON := addConfigFlag(cmd), addOwnerFlag(cmd), addJSONFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show the changes, and make none")
	prune := cmd.Flags().Bool("prune", false, "also delete this owner's records that the files do not declare")
	restore := cmd.Flags().Bool("restore", false, "make the store exactly what an export holds, whoever owns what is there")
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		if len(paths) == 0 {
			return errors.New("name the directory file to apply, or - for standard input")
		}
		return configuration.withStore(cmd, func(opened openedStore) error {
			ctx, err := opened.Begin(cmd.Context())
			if err != nil {
				return err
			}
			collectLate(fileGrowth)
			edit := directory.Edit{Owner: *owner, Prune: *prune, Restore: *restore}
			if err := readDirectoryFiles(cmd, &edit, paths); err != nil {
				return err
			}
			if *dryRun {
				return preview(cmd, opened, func(snapshot *directory.Snapshot) (directory.ChangeList, error) {
					changes, err := snapshot.PlanList(edit)
					if opened.progress.erase(); err == nil {
						warnOfEdit(cmd, edit, snapshot.After(changes), changes)
					}
					return changes, err
				}, *asJSON)
			}
			if !*restore {
				opened.writeFiles(cmd)
			}
			changes, err := opened.Apply(ctx, edit)
			if err != nil && changes.Len() == 0 {
				return err
			}
			if after, err := opened.Load(cmd.Context()); err == nil {
				warnOfEdit(cmd, edit, after, changes)
			}
			return errors.Join(err, printChanges(cmd.OutOrStdout(), changes, false, *asJSON))
		})
	}
	return cmd
}

func warnOfEdit(cmd *cobra.Command, edit directory.Edit, after *directory.Snapshot, changes directory.ChangeList) {
	for _, warning := range edit.Warnings(after, changes) {
		warn(cmd.ErrOrStderr(), "%s", warning)
	}
}

func readDirectoryFiles(cmd *cobra.Command, edit *directory.Edit, paths []string) error {
	line := newProgress(cmd)
	defer line.erase()
	return readEach(cmd, paths, func(name string, raw []byte) error {
		line.show("reading %s", name)
		err := edit.ParseReporting(name, raw, func(read, size int) { line.count("reading "+name, read, size) })
		if err != nil && importer.IsTable(raw) {
			return fmt.Errorf("%s is not a directory file but a table, such as CSV or a role assignment list; read it with `keyway directory import`", name)
		}
		return err
	})
}

// readEach reports the mistakes of all the files.
func readEach(cmd *cobra.Command, paths []string, read func(name string, raw []byte) error) error {
	var errs []error
	for _, path := range paths {
		name, raw, err := readInput(cmd, path)
		if err == nil {
			err = read(name, raw)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func preview(cmd *cobra.Command, opened openedStore, plan func(*directory.Snapshot) (directory.ChangeList, error), asJSON bool) error {
	snapshot, err := opened.read(cmd)
	if err != nil {
		return err
	}
	opened.progress.show("planning the changes")
	changes, err := plan(snapshot)
	opened.progress.erase()
	if err != nil {
		return err
	}
	if err := opened.CheckFormat(cmd.Context(), changes); err != nil {
		return err
	}
	return printChanges(cmd.OutOrStdout(), changes, true, asJSON)
}

func directoryExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Print the whole directory as a file that `apply` restores",
		Example: "  keyway directory export > backup.yaml",
		Args:    operands(),
	}
	configuration, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return configuration.withStore(cmd, func(opened openedStore) error {
			snapshot, err := opened.read(cmd)
			if err != nil {
				return err
			}
			if snapshot.Len() == 0 {
				warn(cmd.ErrOrStderr(), "%s holds no records", opened)
			}
			opened.progress.show("sorting the records")
			file := snapshot.Export()
			if opened.progress.erase(); *asJSON {
				return printJSON(cmd.OutOrStdout(), file)
			}
			return file.WriteYAML(cmd.OutOrStdout())
		})
	}
	return cmd
}
