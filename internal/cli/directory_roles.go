package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
)

func addNameFlags(cmd *cobra.Command, name *directory.Name, kind string) {
	cmd.Flags().StringVar(&name.Text, kind, "", "the "+kind+"'s `ID` or name")
	cmd.Flags().StringVar(&name.Domain, kind+"-domain", "", "the "+kind+"'s `DOMAIN`, where its name is not enough")
}

// assignmentFlags says who holds which role where.
type assignmentFlags struct {
	given  directory.NamedAssignment
	system string
}

func (f *assignmentFlags) addHolderAndScope(cmd *cobra.Command) {
	addNameFlags(cmd, &f.given.User, "user")
	addNameFlags(cmd, &f.given.Group, "group")
	addNameFlags(cmd, &f.given.Project, "project")
	cmd.Flags().StringVar(&f.given.Domain.Text, "domain", "", "the `ID` or name of the domain that is the scope")
	cmd.Flags().StringVar(&f.system, "system", "", "the scope is the system: `all`")
	// Both --system and --system all are understood.
	cmd.Flags().Lookup("system").NoOptDefVal = "all"
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if f.system != "" && slices.Equal(args, []string{"all"}) {
			return nil
		}
		return operands()(cmd, args)
	}
}

func (f *assignmentFlags) named() (directory.NamedAssignment, error) {
	named := f.given
	named.System = f.system != ""
	if named.System && f.system != "all" {
		return named, fmt.Errorf("system must be all, not %q", f.system)
	}
	return named, nil
}

func directoryGrantCommand() *cobra.Command {
	cmd, readNamed := assignmentCommand("grant", "Give a user or a group a role")
	readEnd := addEndFlags(cmd)
	return changeCommand(cmd, func([]string) (directory.Request, error) {
		named, err := readNamed()
		end, endErr := readEnd()
		named.ExpiresAt = end
		return named.Grant(), errors.Join(err, endErr)
	})
}

func directoryRevokeCommand() *cobra.Command {
	cmd, readNamed := assignmentCommand("revoke", "Take a role from a user or a group")
	return changeCommand(cmd, func([]string) (directory.Request, error) {
		named, err := readNamed()
		return named.Revoke(), err
	})
}

func assignmentCommand(verb, short string) (*cobra.Command, func() (directory.NamedAssignment, error)) {
	cmd := &cobra.Command{
		Use:     verb + " --role ROLE (--user USER | --group GROUP) (--project PROJECT | --domain DOMAIN | --system all)",
		Short:   short,
		Example: "  keyway directory " + verb + " --role admin --user alex --project shop",
	}
	flags := &assignmentFlags{}
	addNameFlags(cmd, &flags.given.Role, "role")
	flags.addHolderAndScope(cmd)
	cmd.Flags().BoolVar(&flags.given.Inherited, "inherited", false, "on every project below the project or domain, and not on that itself")
	return cmd, func() (directory.NamedAssignment, error) {
		named, err := flags.named()
		return named, cmp.Or(named.AsIDs().Check(), err)
	}
}

type rolesQuestion struct {
	User    string      `json:"user"`
	Group   string      `json:"group"`
	Project string      `json:"project"`
	Domain  string      `json:"domain"`
	System  systemScope `json:"system"`
}

// systemScope is written "all", or true as in Keystone's API.
type systemScope string

func (s *systemScope) UnmarshalJSON(text []byte) error {
	switch string(text) {
	case "true":
		*s = "all"
	case "false":
	default:
		return json.Unmarshal(text, (*string)(s))
	}
	return nil
}

type rolesAnswer struct {
	Roles []string `json:"roles"`
}

// roles returns no roles together with an error for a name that does not exist.
func (f *assignmentFlags) roles(snapshot *directory.Snapshot) (rolesAnswer, error) {
	answer := rolesAnswer{Roles: []string{}}
	named, err := f.named()
	if err != nil {
		return answer, err
	}
	held, err := named.HeldRoles(snapshot)
	for _, role := range held {
		answer.Roles = append(answer.Roles, role.Name)
	}
	return answer, err
}

func directoryRolesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "roles [--file FILE] (--user USER | --group GROUP) (--project PROJECT | --domain DOMAIN | --system all)",
		Short: "Show the roles held on a scope, with inherited and implied ones",
		Long: "Show the roles held on a scope, with inherited and implied ones. There are none if a token would be refused.\n" +
			`With --batch, each line is {"user": …} with one of "project", "domain" and "system".`,
		Example: "  keyway directory roles --user alex --project shop",
	}
	configuration, asJSON, batch := addConfigFlag(cmd), addJSONFlag(cmd), addBatchFlag(cmd)
	files := cmd.Flags().StringArray("file", nil, "read the directory from `FILE`, not from a store")
	flags := &assignmentFlags{}
	flags.addHolderAndScope(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if configuration.given() && len(*files) > 0 {
			return errors.New("give either -c FILE, to ask the store, or --file FILE, to ask a directory file")
		}
		snapshot, err := readDirectory(cmd, configuration, *files)
		if err != nil {
			return err
		}
		if *batch == "" {
			return printRoles(cmd, flags, snapshot, *asJSON)
		}
		return runBatch(cmd, *batch, func(q rolesQuestion) (rolesAnswer, error) {
			asked := assignmentFlags{system: string(q.System), given: directory.NamedAssignment{
				User: directory.Name{Text: q.User}, Group: directory.Name{Text: q.Group},
				Project: directory.Name{Text: q.Project}, Domain: directory.Name{Text: q.Domain},
			}}
			answer, err := asked.roles(snapshot)
			if _, missing := errors.AsType[*directory.NotFoundError](err); missing {
				return answer, nil
			}
			return answer, err
		})
	}
	return cmd
}

func readDirectory(cmd *cobra.Command, configuration *configFlag, files []string) (snapshot *directory.Snapshot, err error) {
	if len(files) == 0 {
		err = configuration.withStore(cmd, func(opened openedStore) error {
			snapshot, err = opened.read(cmd)
			return err
		})
		return snapshot, err
	}
	edit := directory.Edit{Owner: directory.Operator}
	if err := readDirectoryFiles(cmd, &edit, files); err != nil {
		return nil, err
	}
	return directory.Empty().With(edit)
}

func printRoles(cmd *cobra.Command, flags *assignmentFlags, snapshot *directory.Snapshot, asJSON bool) error {
	answer, err := flags.roles(snapshot)
	switch _, missing := errors.AsType[*directory.NotFoundError](err); {
	case missing:
		fmt.Fprintln(cmd.ErrOrStderr(), "no roles:", snapshot.WithHint(err))
	case err != nil:
		return err
	case len(answer.Roles) == 0:
		fmt.Fprintln(cmd.ErrOrStderr(), "no roles: none is granted there, or the user, the scope or the domain of either is disabled")
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), answer)
	}
	for _, role := range answer.Roles {
		fmt.Fprintln(cmd.OutOrStdout(), role)
	}
	return nil
}
