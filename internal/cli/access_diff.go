package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/server"
)

func accessDiffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff [OLD] NEW",
		Short: "List who gains and loses which routes by a change",
		Long: "List who gains and loses which routes by a change. OLD is a configuration. NEW is another, with its own directory, " +
			"or a directory file that `directory apply` would lay on OLD's. Where only NEW is given, OLD is the configuration that -c names. It writes nothing.\n\n" +
			"Services are compared by name. Both sides get the same requests, so removing a route shows who then gets through a wider one. " +
			"A change is unclear if the verdict is unknown on both sides, for different reasons, or if the caller's copy is past keystone.max_age. " +
			"Of groups that get through only together, every combination is tried for up to four distinct sets of roles, and a few beyond that.",
		Example: "  keyway access diff main/keyway.yaml keyway.yaml --markdown --fail-on-gain\n  keyway access diff team.yaml --prune",
	}
	configFile, format, owner, flags := addConfigFlag(cmd), addFormatFlags(cmd), addOwnerFlag(cmd), cmd.Flags()
	applied := flags.StringArray("apply", nil, "also lay the directory `FILE` on the new side (- is standard input); repeatable")
	prune := flags.Bool("prune", false, "as for directory apply: also delete this owner's records that the files do not declare")
	failOnGain := flags.Bool("fail-on-gain", false, "exit with 1 if anyone gains, or may")
	limit := flags.Int("limit", 20, "in text and Markdown, list at most `N` callers for each route")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if lacksOld := len(args) == 0 && len(*applied) > 0 || len(args) == 1 && len(*applied) == 0; lacksOld || configFile.given() {
			if err := configFile.check(); err != nil {
				return err
			}
			args = slices.Insert(args, 0, configFile.path)
		}
		if len(args) != 2 && (len(args) != 1 || len(*applied) == 0) {
			return operands("OLD", "NEW")(cmd, args)
		}
		edit := directory.Edit{Owner: *owner, Prune: *prune}
		settings, edited, err := diffSides(cmd, args, &edit)
		if err != nil {
			return err
		}
		if edited = edited || len(*applied) > 0; !edited && (*prune || flags.Changed("owner")) {
			return errors.New("--prune and --owner are for a directory file, and none is given")
		}
		if err := checkNotOnBothSides(settings[0], slices.Concat(args[1:], *applied)); err != nil && *failOnGain {
			return err
		} else if err != nil {
			warn(cmd.ErrOrStderr(), "%v", err)
		}
		if err := readDirectoryFiles(cmd, &edit, *applied); err != nil {
			return err
		}
		diff, err := compareSides(cmd.Context(), settings, edit, edited)
		if err != nil {
			return err
		}
		if err := printDiff(cmd, diff, settings, format, *limit); err != nil || !*failOnGain || !diff.MayGain() {
			return err
		}
		return errDenied
	}
	return cmd
}

// checkNotOnBothSides finds a directory file whose changes cannot show, because OLD has them too.
func checkNotOnBothSides(old *config.Config, paths []string) error {
	for _, path := range paths {
		given, _ := os.Stat(path) // One that is missing is the same as no other.
		for _, file := range old.Store.Files {
			if listed, err := os.Stat(string(file)); err == nil && os.SameFile(given, listed) {
				return fmt.Errorf("%s is in OLD's store.files, so both sides have it as it is now and no change in it can show; "+
					"give as OLD the configuration of a checkout that has the earlier file", path)
			}
		}
	}
	return nil
}

// diffSides loads the configurations. A NEW that is a directory file goes into the edit, and both sides then have OLD.
func diffSides(cmd *cobra.Command, paths []string, edit *directory.Edit) (settings [2]*config.Config, edited bool, err error) {
	old, err := config.Load(paths[0])
	if err != nil || len(paths) == 1 {
		return [2]*config.Config{old, old}, false, err
	}
	name, raw, err := readInput(cmd, paths[1])
	if err != nil {
		return settings, false, err
	}
	asDirectory := edit.Parse(name, raw)
	if asDirectory == nil || paths[1] == "-" {
		return [2]*config.Config{old, old}, true, asDirectory
	}
	next, err := config.Load(paths[1])
	if err != nil {
		return settings, false, fmt.Errorf("NEW is neither a configuration:\n%w\nnor a directory file:\n%w", err, asDirectory)
	}
	return [2]*config.Config{old, next}, false, nil
}

func compareSides(ctx context.Context, settings [2]*config.Config, edit directory.Edit, applies bool) (*access.Diff, error) {
	now := time.Now()
	engine, err := server.Offline(ctx, settings[0])
	if err != nil {
		return nil, err
	}
	dir, _ := engine.Directory() // That of an offline engine is never stale.
	old := access.New(engine, dir, now)
	if settings[1] != settings[0] {
		if engine, err = server.Offline(ctx, settings[1]); err != nil {
			return nil, err
		}
		dir, _ = engine.Directory()
	}
	if applies {
		if dir, err = dir.With(edit); err != nil {
			return nil, err
		}
	}
	return access.Compare(old, access.New(engine, dir, now)), nil
}

type diffOutput struct {
	Gains   int      `json:"gains"`
	Losses  int      `json:"losses"`
	Unclear int      `json:"unclear"`
	Notes   []string `json:"notes"`
}

func printDiff(cmd *cobra.Command, diff *access.Diff, settings [2]*config.Config, format formats, limit int) error {
	counts := diff.Counts
	notes := func() []string {
		issuers := func(side int) []string {
			return slices.Sorted(slices.Values(settings[side].Certificates.TrustedIssuers))
		}
		if slices.Equal(issuers(0), issuers(1)) {
			return diff.Notes()
		}
		return append(diff.Notes(), "the trusted issuers differ, which changes who can authenticate; that is not compared")
	}
	if *format.json || *format.csv {
		names := slices.Concat([]string{"change"}, routeColumns, holderColumns, scopeColumns, []string{"old", "new", "reason", "where", "actions", "via"})
		return listing[access.Change, diffOutput]{
			key: "changes", rows: diff.All(cmd.Context()), notes: notes,
			rest: func() diffOutput {
				return diffOutput{counts[access.Gain], counts[access.Loss], counts[access.Unclear], notes()}
			},
			forSheets: columns[access.Change]{names, func(c access.Change) []string {
				return slices.Concat([]string{string(c.Change)}, routeCells(c.Route), holderCells(c.Holder), scopeCells(c.Scope),
					[]string{string(c.Old), string(c.New), c.Reason, whereText(c.Where), strings.Join(c.Actions, " "), viaText(c.Via)})
			}},
		}.print(cmd, format)
	}
	var rows [][]string
	for _, group := range diff.ByRoute(cmd.Context(), limit) {
		for _, c := range group.First {
			why := conditions(access.Answer{Reason: c.Reason, Where: c.Where, Actions: c.Actions, Via: c.Via})
			rows = append(rows, []string{string(c.Change), c.Route.String(), c.Holder.String(), scopeText(c.Scope, c.Anyone), string(c.Old) + " → " + string(c.New), why})
		}
		if more := group.Count - len(group.First); more > 0 {
			rows = append(rows, []string{string(group.Change), group.String(), fmt.Sprintf("and %d more", more), "", "", ""})
		}
	}
	return listing[[]string, diffOutput]{
		rows: slices.Values(rows), notes: notes,
		forPeople: columns[[]string]{[]string{"CHANGE", "ROUTE", "CALLER", "SCOPE", "VERDICT", "WHY"}, slices.Clone[[]string]},
		summary: func(rows int) string {
			if rows == 0 && !diff.MayGain() {
				return "Nobody gains or loses a route."
			}
			return fmt.Sprintf("Gained: %d. Lost: %d. Unclear: %d.", counts[access.Gain], counts[access.Loss], counts[access.Unclear])
		},
	}.print(cmd, format)
}
