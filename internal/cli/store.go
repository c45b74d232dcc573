package cli

import (
	"bufio"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// openedStore is the store that -c names. Until a server has written its
// store.files, a command does so in its place.
type openedStore struct {
	*store.Store
	settings *config.Config
	progress *progress
	// unwrittenFiles is store.files if the store is still empty.
	unwrittenFiles []string
}

func (f *configFlag) withStore(cmd *cobra.Command, use func(openedStore) error) error {
	collectLate(usualGrowth)
	settings, err := f.load()
	if err != nil {
		return err
	}
	opened := openedStore{settings: settings, progress: newProgress(cmd)}
	if opened.Store, err = store.Open(cmd.Context(), settings.Store, string(settings.StateDir), nil); err != nil {
		return err
	}
	defer opened.Close()
	defer opened.progress.erase()
	cmd.SetContext(store.WithProgress(cmd.Context(), opened.progress.count))
	opened.Warn = func(message string) {
		opened.progress.erase()
		warn(cmd.ErrOrStderr(), "%s", message)
	}
	if err := nameAuthor(cmd); err != nil {
		return err
	}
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
		warn(cmd.ErrOrStderr(), "the store is empty, and store.files cannot be applied yet: %v", err)
	}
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

// detailed is a write whose updates say what differs from before.
type detailed struct {
	directory.ChangeList
	before *directory.Snapshot
}

func describeChange(changes directory.ChangeList, index int) string {
	if with, ok := changes.(detailed); ok {
		return with.before.Summarise(changes.At(index)).Text
	}
	return changes.At(index).String()
}

func summarise(changes directory.ChangeList, dryRun, listAll bool) changesOutput {
	output := changesOutput{changes.Count(directory.Create), changes.Count(directory.Update), changes.Count(directory.Delete), dryRun, []string{}}
	for i := 0; i < changes.Len() && (listAll || i < changesShown); i++ {
		output.Changes = append(output.Changes, describeChange(changes, i))
	}
	return output
}

func printChanges(out io.Writer, changes directory.ChangeList, dryRun, asJSON bool) error {
	output := summarise(changes, dryRun, dryRun || asJSON)
	if asJSON {
		return printJSON(out, output)
	}
	buffered := bufio.NewWriter(out)
	for _, line := range output.Changes {
		fmt.Fprintln(buffered, line)
	}
	if more := changes.Len() - len(output.Changes); more > 0 {
		fmt.Fprintf(buffered, "and %d more\n", more)
	}
	summary := fmt.Sprintf("%d created, %d updated, %d deleted", output.Created, output.Updated, output.Deleted)
	switch {
	case changes.Len() == 0:
		summary = "nothing to change"
	case dryRun:
		summary = fmt.Sprintf("dry run: would create %d, update %d and delete %d", output.Created, output.Updated, output.Deleted)
	}
	fmt.Fprintln(buffered, summary)
	return buffered.Flush()
}
