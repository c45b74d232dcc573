package cli

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/directory"
)

func directoryUserCommand() *cobra.Command {
	return group("user", "Add, enable and disable users", userAddCommand(),
		userSwitchCommand("enable", "Let a disabled user in again", true),
		userSwitchCommand("disable", "Refuse a user, and keep the user's roles", false))
}

// operandOr returns the one operand, or else a flag's value.
func operandOr(args []string, flag string) (string, error) {
	switch {
	case len(args) == 0:
		return flag, nil
	case flag != "":
		return "", errors.New("name the user once: as an operand, or with a flag")
	}
	return args[0], nil
}

func userAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add NAME [--domain DOMAIN]", Short: "Create a user", Args: optionalOperand("NAME"),
		Example: "  keyway directory user add blake --domain acme --email blake@example.com",
	}
	var user directory.NamedUser
	flags := cmd.Flags()
	flags.StringVar(&user.Name, "name", "", "the user's `NAME`, in place of the operand")
	flags.StringVar(&user.ID, "id", "", "the user's `ID` (default: the name)")
	flags.StringVar(&user.Domain.Text, "domain", "", "the `ID` or name of the user's domain (default: the only one)")
	flags.StringVar(&user.Email, "email", "", "the user's `ADDRESS`")
	flags.StringVar(&user.Description, "description", "", "free `TEXT`")
	flags.StringVar(&user.DefaultProject.Text, "default-project", "", "the `ID` or name of the scope of the user's tokens")
	flags.BoolVar(&user.Disabled, "disabled", false, "create the user disabled")
	return changeCommand(cmd, func(args []string) (_ directory.Request, err error) {
		if user.Name, err = operandOr(args, user.Name); err == nil && cmp.Or(user.Name, user.ID) == "" {
			err = errors.New("give the user's name")
		}
		return user.Add(), err
	})
}

func userSwitchCommand(verb, short string, enabled bool) *cobra.Command {
	cmd := &cobra.Command{
		Use: verb + " (USER | --user USER)", Short: short, Args: optionalOperand("USER"),
		Example: "  keyway directory user " + verb + " blake",
	}
	var user directory.Name
	addNameFlags(cmd, &user, "user")
	return changeCommand(cmd, func(args []string) (_ directory.Request, err error) {
		if user.Text, err = operandOr(args, user.Text); err == nil && user.Text == "" {
			err = errors.New("give the user's id or name")
		}
		return directory.EnableUser(user, enabled), err
	})
}

func directoryMemberCommand() *cobra.Command {
	add, added := memberCommand("add", "Put a user in a group")
	end := addEndFlags(add)
	remove, removed := memberCommand("remove", "Take a user out of a group")
	return group("member", "Change who is in a group",
		changeCommand(add, func([]string) (_ directory.Request, err error) {
			added.ExpiresAt, err = end()
			return added.Add(), cmp.Or(err, added.AsIDs().Check())
		}),
		changeCommand(remove, func([]string) (directory.Request, error) { return removed.Remove(), removed.AsIDs().Check() }))
}

func memberCommand(verb, short string) (*cobra.Command, *directory.NamedMembership) {
	cmd := &cobra.Command{
		Use: verb + " --group GROUP --user USER", Short: short, Args: operands(),
		Example: "  keyway directory member " + verb + " --group ops --user blake",
	}
	named := &directory.NamedMembership{}
	addNameFlags(cmd, &named.Group, "group")
	addNameFlags(cmd, &named.User, "user")
	return cmd, named
}
