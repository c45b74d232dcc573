package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/importer"
)

func directoryImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import TABLE...",
		Short: "Add the users, memberships or assignments of CSV, xlsx or JSON tables",
		Long: "Add the users, memberships or assignments of CSV, xlsx or JSON tables (- is standard input). " +
			"What `openstack role assignment list -f csv` or `-f json` prints is read as it is, with or without --names. " +
			"Either every change is made or none, and nothing is deleted.\n\n" + importColumns,
		Example: "  keyway directory import --dry-run people.xlsx roles.csv",
	}
	configuration, owner, asJSON := addConfigFlag(cmd), addOwnerFlag(cmd), addJSONFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "show the changes, and make none")
	zone := cmd.Flags().String("time-zone", "", "the `ZONE` of times that name none, such as UTC or Europe/Paris")
	addReasonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) (err error) {
		if len(paths) == 0 {
			return errors.New("name the table to import, or - for standard input")
		}
		tables := &importer.Import{Owner: *owner}
		if *zone != "" {
			if tables.Zone, err = time.LoadLocation(*zone); err != nil {
				return fmt.Errorf("--time-zone: %w; give a name such as UTC or Europe/Paris", err)
			}
		}
		return configuration.withStore(cmd, func(opened openedStore) error {
			ctx, err := opened.Begin(cmd.Context())
			if err != nil {
				return err
			}
			opened.progress.show("reading the tables")
			err = readEach(cmd, paths, tables.Read)
			if opened.progress.erase(); err != nil {
				return err
			}
			for _, warning := range tables.Warnings {
				warn(cmd.ErrOrStderr(), "%s", printable(warning))
			}
			if *dryRun {
				return preview(cmd, opened, func(before *directory.Snapshot) (directory.ChangeList, error) {
					changes, err := tables.Plan(before)
					return detailed{changes, before}, err
				}, *asJSON)
			}
			opened.writeFiles(cmd)
			var made detailed
			made.ChangeList, err = opened.Update(ctx, func(before *directory.Snapshot) (directory.Changes, error) {
				made.before = before
				return tables.Plan(before)
			})
			return reportChanges(cmd, made, err, *asJSON)
		})
	}
	return cmd
}

const importColumns = `The headings, in any case and spacing, say which a table lists:

  users        name or id; domain if there are several
               optional: email, description, enabled, default_project
  memberships  group, user
               optional: expires_at
  assignments  role; user or group; project, domain or system
               optional: inherited, expires_at

A cell holds an id, a name or NAME@DOMAIN, or has its domain in a column such as
user_domain. All files and visible sheets are one write, so one may name the users
of another. A user's blank cell leaves what is stored, but a blank expires_at means
no end. A date alone is the start of that day, and one like 01/02/2030 is refused.

Commas, semicolons, tabs or bars separate cells, and titles above the headings are
skipped. An unknown column gets a warning, or an error if it looks like a typo or
a limit, such as "Valid to".`
