package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/store"
	"github.com/keyway/keyway/internal/textfile"
)

func directoryCommand() *cobra.Command {
	return group("directory", "Read and change users, projects and roles",
		directoryApplyCommand(), directoryExportCommand(), directoryGrantCommand(), directoryRevokeCommand(), directoryRolesCommand())
}

// openedStore is the store that -c names. Until a server has written its
// store.files, a command does so in its place.
type openedStore struct {
	*store.Store
	settings *config.Config
	// unwrittenFiles is store.files if the store is still empty.
	unwrittenFiles []string
}

func (f *configFlag) withStore(cmd *cobra.Command, use func(openedStore) error) error {
	settings, err := f.load()
	if err != nil {
		return err
	}
	opened := openedStore{settings: settings}
	if opened.Store, err = store.Open(cmd.Context(), settings.Store, string(settings.StateDir), nil); err != nil {
		return err
	}
	defer opened.Close()
	if unwritten, err := opened.Unwritten(cmd.Context()); err != nil {
		return err
	} else if unwritten {
		opened.unwrittenFiles = config.Strings(settings.Store.Files)
	}
	return use(opened)
}

func (s openedStore) read(cmd *cobra.Command) (*directory.Snapshot, error) {
	if len(s.unwrittenFiles) > 0 {
		return s.Preview(cmd.Context())
	}
	return s.Load(cmd.Context())
}

// writeFiles only warns if it fails, since the files may need what the command is about to write.
func (s openedStore) writeFiles(cmd *cobra.Command) {
	if len(s.unwrittenFiles) == 0 {
		return
	}
	if err := s.ApplyFiles(cmd.Context(), s.unwrittenFiles); err != nil {
		fmt.Fprintf(cmd.ErrOrStderr(), "warning: the store is empty, and store.files cannot be applied yet: %v\n", err)
	}
}

func addOwnerFlag(cmd *cobra.Command) *directory.Owner {
	owner := directory.Operator
	cmd.Flags().StringVar((*string)(&owner), "owner", string(owner), "act as the owner `NAME`, to keep one operator's or pipeline's records apart from another's")
	return &owner
}

func directoryApplyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "apply -c CONFIG FILE...",
		Short: "Create and update the records that directory files declare",
		Long: "Create and update the records that directory files declare (- is standard input). Either every change is made or none.\n" +
			"Running servers follow within milliseconds.",
		Example: "  keyway directory apply -c keyway.yaml --dry-run --prune team.yaml",
	}
	configuration, owner, asJSON := addConfigFlag(cmd), addOwnerFlag(cmd), addJSONFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show the changes, and make none")
	prune := cmd.Flags().Bool("prune", false, "also delete this owner's records that the files do not declare")
	restore := cmd.Flags().Bool("restore", false, "make the store exactly what an export holds, whoever owns what is there")
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		if len(paths) == 0 {
			return errors.New("name the directory file to apply, or - for standard input")
		}
		return configuration.withStore(cmd, func(opened openedStore) error {
			edit := directory.Edit{Owner: *owner, Prune: *prune, Restore: *restore}
			if err := readDirectoryFiles(cmd, &edit, paths); err != nil {
				return err
			}
			if *dryRun {
				return previewEdit(cmd, opened, edit, *asJSON)
			}
			if !*restore {
				opened.writeFiles(cmd)
			}
			changes, err := opened.Update(cmd.Context(), edit.Plan)
			if err != nil && len(changes) == 0 {
				return err
			}
			if after, err := opened.Load(cmd.Context()); err == nil {
				for _, warning := range edit.Warnings(after, changes) {
					fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
				}
			}
			return errors.Join(err, printChanges(cmd.OutOrStdout(), changes, false, *asJSON))
		})
	}
	return cmd
}

func readDirectoryFiles(cmd *cobra.Command, edit *directory.Edit, paths []string) error {
	var errs []error
	for _, path := range paths {
		var raw []byte
		var err error
		if path == "-" {
			path = "standard input"
			if raw, err = io.ReadAll(io.LimitReader(cmd.InOrStdin(), textfile.MaxSize+1)); len(raw) > textfile.MaxSize {
				err = fmt.Errorf("%s is larger than the limit of %d MiB", path, textfile.MaxSize>>20)
			}
		} else {
			raw, err = textfile.ReadRaw(path)
		}
		if err == nil {
			err = edit.Parse(path, raw)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func previewEdit(cmd *cobra.Command, opened openedStore, edit directory.Edit, asJSON bool) error {
	snapshot, err := opened.read(cmd)
	if err != nil {
		return err
	}
	changes, err := snapshot.Plan(edit)
	if err != nil {
		return err
	}
	return printChanges(cmd.OutOrStdout(), changes, true, asJSON)
}

// changesShown bounds the list of changes that were made. A dry run lists all.
const changesShown = 50

type changesOutput struct {
	Created int      `json:"created"`
	Updated int      `json:"updated"`
	Deleted int      `json:"deleted"`
	DryRun  bool     `json:"dry_run"`
	Changes []string `json:"changes"`
}

func printChanges(out io.Writer, changes directory.Changes, dryRun, asJSON bool) error {
	output := changesOutput{changes.Count(directory.Create), changes.Count(directory.Update), changes.Count(directory.Delete), dryRun, []string{}}
	for i := 0; i < len(changes) && (dryRun || asJSON || i < changesShown); i++ {
		output.Changes = append(output.Changes, changes[i].String())
	}
	if asJSON {
		return printJSON(out, output)
	}
	for _, line := range output.Changes {
		fmt.Fprintln(out, line)
	}
	if more := len(changes) - len(output.Changes); more > 0 {
		fmt.Fprintf(out, "and %d more\n", more)
	}
	summary := fmt.Sprintf("%d created, %d updated, %d deleted", output.Created, output.Updated, output.Deleted)
	switch {
	case len(changes) == 0:
		summary = "nothing to change"
	case dryRun:
		summary = fmt.Sprintf("dry run: would create %d, update %d and delete %d", output.Created, output.Updated, output.Deleted)
	}
	_, err := fmt.Fprintln(out, summary)
	return err
}

func directoryExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export -c CONFIG",
		Short:   "Print the whole directory as a file that `apply` restores",
		Example: "  keyway directory export -c keyway.yaml > backup.yaml",
		Args:    cobra.NoArgs,
	}
	configuration, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return configuration.withStore(cmd, func(opened openedStore) error {
			snapshot, err := opened.read(cmd)
			if err != nil {
				return err
			}
			if snapshot.Len() == 0 {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s holds no records\n", opened)
			}
			if *asJSON {
				return printJSON(cmd.OutOrStdout(), snapshot.Export())
			}
			return snapshot.Export().WriteYAML(cmd.OutOrStdout())
		})
	}
	return cmd
}
