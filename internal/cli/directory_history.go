package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// eventOutput has the changes as text, as the commands that write print them.
type eventOutput struct {
	store.Event
	Changes []string `json:"changes"`
}

func directoryHistoryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history [--user USER] [--project PROJECT] [--since TIME] [--until TIME]",
		Short: "Show who changed what, oldest first",
		Long: "Show each write with its time, actor, reason and changes. With --json it prints a line for each, which is how to export it. " +
			"A filter keeps the changes that name the record itself, so a grant to a user's group is found by --group.\n\n" +
			"Of one write it lists up to 1,000 changes, deletions first, though a filter finds the write by any of them. The history has no index, so a long one is slow to search.",
		Example: "  keyway directory history --user alex --since 30d",
		Args:    operands(),
	}
	configuration, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	var named directory.NamedAssignment
	addNameFlags(cmd, &named.User, "user")
	addNameFlags(cmd, &named.Group, "group")
	addNameFlags(cmd, &named.Project, "project")
	since := cmd.Flags().String("since", "", "only writes from this `TIME` on: a time, a date in UTC, or how long ago, such as 8h")
	until := cmd.Flags().String("until", "", "only writes before this `TIME`")
	limit := cmd.Flags().Uint("limit", 0, "only the latest `N` writes")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		filter := store.HistoryFilter{Limit: int(min(*limit, math.MaxInt32))}
		var sinceErr, untilErr error
		filter.Since, sinceErr = directory.ParsePast(*since, time.Now())
		filter.Until, untilErr = directory.ParsePast(*until, time.Now())
		if err := errors.Join(sinceErr, untilErr); err != nil {
			return err
		}
		return configuration.withStore(cmd, func(opened openedStore) (err error) {
			if filter.Concern, err = opened.Concern(cmd.Context(), named); err != nil {
				return err
			}
			events, err := opened.History(cmd.Context(), filter)
			if err != nil {
				return err
			}
			if len(events) == 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "the history has no such write")
				warnOfUnknown(cmd, opened, filter.Concern)
			}
			return printEvents(cmd.OutOrStdout(), events, *asJSON)
		})
	}
	return cmd
}

// warnOfUnknown points out a name that may be mistyped. It is no error, since the history outlasts a record.
func warnOfUnknown(cmd *cobra.Command, opened openedStore, concern directory.Concern) {
	for _, named := range concern.Records() {
		if whole, err := opened.read(cmd); err == nil {
			if _, exists := whole.Get(named); !exists {
				warn(cmd.ErrOrStderr(), "%s; one that was deleted is found by its id", printable(whole.NotFound(named).Error()))
			}
		}
	}
}

func printEvents(to io.Writer, events []store.Event, asJSON bool) error {
	out := bufio.NewWriter(to)
	for _, event := range events {
		shown := eventOutput{event, []string{}}
		for _, change := range event.Changes {
			shown.Changes = append(shown.Changes, change.Text)
		}
		if event.Omitted > 0 {
			shown.Changes = append(shown.Changes, fmt.Sprintf("and %d more that are not listed; in all %d created, %d updated, %d deleted",
				event.Omitted, event.Created, event.Updated, event.Deleted))
		}
		if event.Claimed {
			shown.Actor += " (claimed)"
		}
		if !asJSON {
			printEvent(out, shown)
		} else if err := printJSON(out, shown); err != nil {
			return err
		}
	}
	return out.Flush()
}

func printEvent(out io.Writer, event eventOutput) {
	heading := fmt.Sprintf("revision %d", event.Revision)
	if event.Revision == 0 {
		heading = "no revision yet"
	}
	heading += fmt.Sprintf(", %s, by %s", event.Time.Format(time.RFC3339), event.Actor)
	if event.Reason != "" {
		heading += ": " + event.Reason
	}
	fmt.Fprintln(out, printable(heading))
	for _, change := range event.Changes {
		fmt.Fprintln(out, "  "+printable(change))
	}
}
