package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/directory/store"
)

const logOperands = "\n\nEach LOG is a decision log, as it is or compressed with gzip (- is standard input). " +
	"Other lines are skipped, so the output of kubectl logs or Docker will do."

// surveyForLogs does what the commands that read logs do first.
func surveyForLogs(cmd *cobra.Command, configFile *configFlag, paths []string) (*access.Survey, access.Log, error) {
	if len(paths) == 0 {
		return nil, access.Log{}, errors.New("name the decision log, or - for standard input")
	}
	settings, err := configFile.load()
	if err != nil {
		return nil, access.Log{}, err
	}
	surveyed, err := survey(cmd.Context(), settings)
	return surveyed, access.NewLog(settings.Telemetry.DecisionLog), err
}

type logReader func(ctx context.Context, name string, file io.Reader) error

func readLogs(cmd *cobra.Command, paths []string, read logReader) error {
	for _, path := range paths {
		if err := readLog(cmd, path, read); err != nil {
			return errors.Join(interrupted(cmd), err)
		}
	}
	return nil
}

func readLog(cmd *cobra.Command, path string, read logReader) error {
	source := &logSource{Reader: cmd.InOrStdin(), name: "standard input", progress: newProgress(cmd), told: time.Now()}
	if path != "-" {
		file, err := os.Open(path) // The user named the file.
		if err != nil {
			return err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil {
			source.size = info.Size()
		}
		source.Reader, source.name = file, path
	}
	defer source.erase()
	return read(cmd.Context(), source.name, source)
}

// logSource tells how much of a file has been read. Off a terminal it does so in a line now and then.
type logSource struct {
	io.Reader
	*progress
	name       string
	read, size int64
	told       time.Time
}

func (s *logSource) Read(buffer []byte) (int, error) {
	n, err := s.Reader.Read(buffer)
	s.read += int64(n)
	if !s.onTerminal && time.Since(s.told) < 5*time.Second {
		return n, err
	}
	text := fmt.Sprintf("read %d MB of %s", s.read/1e6, s.name)
	if s.size >= s.read && s.size > 0 {
		text += fmt.Sprintf(" (%d%%)", 100*s.read/s.size)
	}
	if s.told = time.Now(); s.onTerminal {
		s.show("%s", text)
	} else {
		fmt.Fprintln(s.out, "keyway:", printable(text))
	}
	return n, err
}

func describeLog(log access.Log) string {
	text := fmt.Sprintf("The log has %s from %s to %s (%s)",
		count(log.Lines, "decision"), log.From.Format(time.RFC3339), log.To.Format(time.RFC3339), log.To.Sub(log.From).Round(time.Second))
	if log.To.IsZero() {
		text = "The log has " + count(log.Lines, "decision") + ", none with a time in RFC 3339"
	}
	if log.Skipped > 0 {
		text += ", and " + count(log.Skipped, "other line")
	}
	return text + "."
}

// withSpan adds to the notes of CSV, which has no title, what the log covers.
func withSpan(format formats, log access.Log, notes []string) func() []string {
	if *format.csv {
		notes = slices.Insert(notes, 0, describeLog(log))
	}
	return func() []string { return notes }
}

func accessUnusedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unused LOG...",
		Short: "List the grants that no logged request needed",
		Long: "List the grants that no logged request needed. A group's grant is used if one member needed it. " +
			"In doubt a grant counts as used, as when either of two would do, or when a service sent requests for users." + logOperands,
		Example: "  keyway access unused decisions.log decisions.log.*.gz",
	}
	configFile, format := addConfigFlag(cmd), addFormatFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		surveyed, log, err := surveyForLogs(cmd, configFile, paths)
		if err != nil {
			return err
		}
		usage := surveyed.Usage(log)
		if err := readLogs(cmd, paths, usage.Read); err != nil {
			return err
		}
		var history []store.Event
		if err := configFile.withStore(cmd, func(opened openedStore) (err error) {
			history, err = opened.History(cmd.Context(), store.HistoryFilter{})
			return err
		}); err != nil {
			return err
		}
		grants, totals, err := usage.Result(history)
		if err != nil {
			return err
		}
		names := slices.Concat(holderColumns[:4], []string{"role_id", "role_name"}, scopeColumns, []string{"inherited", "expires_at", "owner", "granted_at"})
		return listing[access.UnusedGrant, access.Used]{
			key: "grants", rows: grants, rest: func() access.Used { return totals }, title: describeLog(totals.Log), notes: withSpan(format, totals.Log, totals.Notes),
			summary: func(rows int) string {
				return fmt.Sprintf("Unused: %d of %s.", rows, count(rows+totals.UsedGrants, "grant"))
			},
			forPeople: columns[access.UnusedGrant]{[]string{"HOLDER", "GRANT", "OWNER"}, func(g access.UnusedGrant) []string {
				grant := access.Grant{RoleName: g.RoleName, Scope: g.Scope, Inherited: g.Inherited, ExpiresAt: g.ExpiresAt}.String()
				if !g.GrantedAt.IsZero() {
					grant += " (granted " + timeOrEmpty(g.GrantedAt) + ", since the log began)"
				}
				return []string{g.Holder.String(), grant, string(g.Owner)}
			}},
			forSheets: columns[access.UnusedGrant]{names, func(g access.UnusedGrant) []string {
				return slices.Concat(holderCells(g.Holder)[:4], []string{g.RoleID, g.RoleName}, scopeCells(g.Scope),
					[]string{trueOrEmpty(g.Inherited), timeOrEmpty(g.ExpiresAt), string(g.Owner), timeOrEmpty(g.GrantedAt)})
			}},
		}.print(cmd, format)
	}
	return cmd
}

func timeOrEmpty(at time.Time) string {
	if at.IsZero() {
		return ""
	}
	return at.Format(time.RFC3339)
}

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay LOG...",
		Short: "Decide logged requests again, and group those whose verdict changes",
		Long: "Decide logged requests again under this configuration and its directory, and group those whose verdict changes, by route and by cause: policy or directory. " +
			"Lines that lack what a rule reads are counted, not guessed.\n\n" +
			"A change is put down to the directory if the logged roles would still give the logged verdict, or if the directory refused the caller on either side. " +
			"Requests that were refused for their credentials, their form or the server's state are not replayed, nor are preflights or questions to the decision API." + logOperands,
		Example: "  keyway replay -c next/keyway.yaml decisions.log.gz",
	}
	configFile, format := addConfigFlag(cmd), addFormatFlags(cmd)
	exitCode := cmd.Flags().Bool("exit-code", false, "exit with 1 if a verdict changes")
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		surveyed, log, err := surveyForLogs(cmd, configFile, paths)
		if err != nil {
			return err
		}
		replay := surveyed.Replay(log)
		if err := readLogs(cmd, paths, replay.Read); err != nil {
			return err
		}
		changes, totals, err := replay.Result()
		if err != nil {
			return err
		}
		if err := replayListing(changes, totals, format).print(cmd, format); err != nil || !*exitCode || totals.Changed == 0 {
			return err
		}
		return errDenied
	}
	return cmd
}

func replayListing(changes []*access.Changed, totals access.Replayed, format formats) listing[*access.Changed, access.Replayed] {
	var notes []string
	for _, lacking := range totals.Lacking {
		notes = append(notes, fmt.Sprintf("undecided, for lack of %s: %s of %s %s", lacking.Lacks, count(lacking.Count, "line"), lacking.Service, lacking.Route))
	}
	names := []string{"count", "cause", "service", "route", "old_verdict", "old_reason", "new_verdict", "new_reason", "users", "user_ids", "example_request_id", "example_path"}
	return listing[*access.Changed, access.Replayed]{
		key: "changes", rows: slices.Values(changes), rest: func() access.Replayed { return totals },
		title: describeLog(totals.Log), notes: withSpan(format, totals.Log, append(notes, totals.Notes...)),
		summary: func(int) string {
			return fmt.Sprintf("Changed: %d. Unchanged: %d. Undecided: %d. Not replayed: %d.", totals.Changed, totals.Unchanged, totals.Undecided, totals.NotReplayed)
		},
		forPeople: columns[*access.Changed]{[]string{"LINES", "CAUSE", "ROUTE", "VERDICT", "USERS", "EXAMPLE"}, func(c *access.Changed) []string {
			users := strings.Join(c.UserIDs[:min(c.Users, 3)], ", ")
			if c.Users > 3 {
				users += fmt.Sprintf(" and %d more", c.Users-3)
			}
			return []string{strconv.Itoa(c.Count), string(c.Cause), c.Service + " " + c.Route, c.Old.String() + " → " + c.New.String(), users, c.Example.Method + " " + c.Example.Path}
		}},
		forSheets: columns[*access.Changed]{names, func(c *access.Changed) []string {
			return []string{
				strconv.Itoa(c.Count), string(c.Cause), c.Service, c.Route, c.Old.Verdict, c.Old.Reason, c.New.Verdict, c.New.Reason,
				strconv.Itoa(c.Users), strings.Join(c.UserIDs, " "), c.Example.RequestID, c.Example.Path,
			}
		}},
	}
}
