package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/server"
)

func accessCommand() *cobra.Command {
	return group("access", "Ask who can do what, and what a change would do",
		accessWhoCommand(), accessWhatCommand(), accessDiffCommand(), accessUnusedCommand())
}

// survey reads the configuration's policies and directory once. It writes nothing.
func survey(ctx context.Context, settings *config.Config) (*access.Survey, error) {
	engine, err := server.Offline(ctx, settings)
	if err != nil {
		return nil, err
	}
	dir, err := engine.Directory()
	if err != nil {
		return nil, err
	}
	return access.New(engine, dir, time.Now()), nil
}

// scopeFilter is the flags that keep only one scope of an answer.
type scopeFilter struct {
	project, domain directory.Name
	system          string
}

func addScopeFilter(cmd *cobra.Command) *scopeFilter {
	f, flags := &scopeFilter{}, cmd.Flags()
	flags.StringVar(&f.project.Text, "project", "", "only in the project with this `ID` or name")
	flags.StringVar(&f.project.Domain, "project-domain", "", "the `DOMAIN` of --project, if its name is not unique")
	flags.StringVar(&f.domain.Text, "domain", "", "only in the domain with this `ID` or name")
	flags.StringVar(&f.system, "system", "", "with the value `all`, only in the system scope")
	cmd.MarkFlagsMutuallyExclusive("project", "domain", "system")
	return f
}

// resolve returns the zero Scope if no flag is given.
func (f *scopeFilter) resolve(dir *directory.Snapshot) (directory.Scope, error) {
	if f.system != "" && f.system != "all" {
		return directory.Scope{}, fmt.Errorf("--system is %q, but its only value is all", f.system)
	}
	project, projectErr := dir.Resolve(directory.Project{}, f.project)
	domain, domainErr := dir.Resolve(directory.Domain{}, f.domain)
	return directory.Scope{ProjectID: project, DomainID: domain, System: f.system != ""}, dir.WithHint(cmp.Or(projectErr, domainErr))
}

func accessWhoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "who METHOD URL-OR-PATH",
		Short: "List who can make a request",
		Long: "List every user and group that could make a request, in which scope, and through which grants. " +
			"Where that depends on a header or body that is not given, the clock, or what the service stores, the verdict is unknown, with the reason.\n\n" +
			"That is so even where the server would refuse the request as unknown. A group's row is for a caller whom a mapping puts in that group alone. " +
			"Every user is taken to have credentials. A Rego decision that reads the user's id or name is tried for every user in every scope, which is slow; --project narrows that.",
		Example: "  keyway access who DELETE /v1/shop/orders/7",
		Args:    operands("METHOD", "URL-OR-PATH"),
	}
	configFile, format, filter := addConfigFlag(cmd), addFormatFlags(cmd), addScopeFilter(cmd)
	var asked probe.Request
	flags := cmd.Flags()
	flags.StringArrayVarP(&asked.Headers, "header", "H", nil, "a request header, as `'NAME: VALUE'`; repeatable")
	flags.StringVarP(&asked.Body, "data", "d", "", "the request's body, as `TEXT` or @FILE")
	flags.StringVar(&asked.Service, "service", "", "the `NAME` that Envoy's route gives as the context extension \"service\"")
	flags.StringVar(&asked.Destination, "destination", "", "the `PRINCIPAL` of Envoy's own certificate")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		asked.Method, asked.Target = args[0], args[1]
		request, err := asked.Build(settings)
		if err != nil {
			return err
		}
		surveyed, err := survey(cmd.Context(), settings)
		if err != nil {
			return err
		}
		callers, err := surveyed.Who(request)
		if err != nil {
			return err
		}
		if scope, err := filter.resolve(surveyed.Directory()); err != nil {
			return err
		} else if scope != (directory.Scope{}) {
			callers = callers.In(scope)
		}
		return callersListing(cmd.Context(), callers).print(cmd, format)
	}
	return cmd
}

type whoOutput struct {
	Service string   `json:"service"`
	Route   string   `json:"route"`
	Notes   []string `json:"notes"`
}

func callersListing(ctx context.Context, callers *access.Callers) listing[access.Caller, whoOutput] {
	return listing[access.Caller, whoOutput]{
		key: "callers", rows: callers.All(ctx), rest: func() whoOutput { return whoOutput{callers.Service, callers.Route, callers.Notes} },
		title: fmt.Sprintf("Service %s, route %s", callers.Service, callers.Route), notes: func() []string { return callers.Notes },
		summary: othersDenied("Everyone is denied."),
		forPeople: columns[access.Caller]{[]string{"CALLER", "SCOPE", "VERDICT", "WHY"}, func(c access.Caller) []string {
			return []string{c.Holder.String(), scopeText(c.Scope, c.Anyone), string(c.Verdict), conditions(c.Answer)}
		}},
		forSheets: columns[access.Caller]{slices.Concat(holderColumns, scopeColumns, answerColumns), func(c access.Caller) []string {
			return slices.Concat(holderCells(c.Holder), scopeCells(c.Scope), answerCells(c.Answer))
		}},
	}
}

func othersDenied(none string) func(rows int) string {
	return func(rows int) string {
		if rows == 0 {
			return none
		}
		return count(rows, "row") + "; what is denied is left out."
	}
}

func accessWhatCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "what --user USER",
		Short: "List what a user, a group or a certificate can reach",
		Long: "List every route and scope in which some request of a caller is not denied, with the values that the route's variables then need, and through which grants. " +
			"Where that depends on a header, a query, a body, the clock, or what the service stores, the verdict is unknown, with the reason.",
		Example: "  keyway access what --user alex\n  keyway access what --cert alex.pem --csv",
		Args:    operands(),
	}
	configFile, format, filter := addConfigFlag(cmd), addFormatFlags(cmd), addScopeFilter(cmd)
	var whom accessSubject
	flags := cmd.Flags()
	flags.StringVar(&whom.user.Text, "user", "", "the user's `ID` or name")
	flags.StringVar(&whom.user.Domain, "user-domain", "", "the `DOMAIN` of --user, if its name is not unique")
	flags.StringVar(&whom.group.Text, "group", "", "a caller whom a mapping puts in the group with this `ID` or name")
	flags.StringVar(&whom.group.Domain, "group-domain", "", "the `DOMAIN` of --group, if its name is not unique")
	flags.StringVar(&whom.certFile, "cert", "", "the caller's certificate, as a PEM or DER `FILE`")
	service := flags.String("service", "", "only the routes of the service with this `NAME`")
	cmd.MarkFlagsMutuallyExclusive("user", "group", "cert")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if whom.user.Text+whom.group.Text+whom.certFile == "" {
			return fmt.Errorf("name the caller with --user, --group or --cert; see `%s --help`", cmd.CommandPath())
		}
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		surveyed, err := survey(cmd.Context(), settings)
		if err != nil {
			return err
		}
		reaches, err := whom.reaches(cmd.Context(), surveyed, settings)
		if err == nil && *service != "" {
			reaches, err = reaches.Of(*service)
		}
		if err != nil {
			return err
		}
		if scope, err := filter.resolve(surveyed.Directory()); err != nil {
			return err
		} else if scope != (directory.Scope{}) {
			reaches = reaches.In(scope)
		}
		return reachesListing(cmd.Context(), reaches).print(cmd, format)
	}
	return cmd
}

// accessSubject is whom `access what` asks about. One field is set.
type accessSubject struct {
	user, group directory.Name
	certFile    string
}

func (a accessSubject) reaches(ctx context.Context, surveyed *access.Survey, settings *config.Config) (*access.Reaches, error) {
	dir := surveyed.Directory()
	switch {
	case a.user.Text != "":
		id, err := dir.Resolve(directory.User{}, a.user)
		return surveyed.WhatUser(id), dir.WithHint(err)
	case a.group.Text != "":
		id, err := dir.Resolve(directory.Group{}, a.group)
		return surveyed.WhatGroup(id), dir.WithHint(err)
	}
	request, err := probe.Request{Method: "GET", Target: "/", CertFile: a.certFile}.Build(settings)
	if err != nil {
		return nil, err
	}
	return surveyed.WhatCertificate(ctx, request), nil
}

type whatOutput struct {
	access.Holder
	Notes []string `json:"notes"`
}

func reachesListing(ctx context.Context, reaches *access.Reaches) listing[access.Reach, whatOutput] {
	title := "What this certificate can reach"
	if reaches.Holder != (access.Holder{}) {
		title = fmt.Sprintf("What %s can reach", reaches.Holder)
	}
	return listing[access.Reach, whatOutput]{
		key: "routes", rows: reaches.All(ctx), rest: func() whatOutput { return whatOutput{reaches.Holder, reaches.Notes} },
		title: title, notes: func() []string { return reaches.Notes }, summary: othersDenied("Every route is denied."),
		forPeople: columns[access.Reach]{[]string{"SERVICE", "ROUTE", "SCOPE", "VERDICT", "WHY"}, func(r access.Reach) []string {
			return []string{r.Service, r.Method + " " + r.Path, scopeText(r.Scope, r.Anyone), string(r.Verdict), conditions(r.Answer)}
		}},
		forSheets: columns[access.Reach]{slices.Concat(routeColumns, []string{"anyone"}, scopeColumns, answerColumns), func(r access.Reach) []string {
			return slices.Concat(routeCells(r.Route), []string{trueOrEmpty(r.Anyone)}, scopeCells(r.Scope), answerCells(r.Answer))
		}},
	}
}
