package cli

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli/routedraft"
	"github.com/keyway/keyway/internal/cli/starter"
	"github.com/keyway/keyway/internal/config"
)

func routesCommand() *cobra.Command {
	return group("routes", "Make routes from a description of an API", routesImportCommand())
}

// addImportFlags returns the options, once the flags are parsed.
func addImportFlags(cmd *cobra.Command) func() routedraft.Options {
	tenant := cmd.Flags().String("tenant", "", "the path `VARIABLE` that holds the id of the tenant's project")
	prefix := cmd.Flags().String("prefix", "", "the `PATH` under which the API is served, in place of the document's own")
	return func() routedraft.Options {
		if cmd.Flags().Changed("prefix") {
			return routedraft.Options{Tenant: *tenant, Prefix: prefix}
		}
		return routedraft.Options{Tenant: *tenant}
	}
}

func routesImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Write routes and a first policy from OpenAPI or protobuf",
		Long: "Write routes.yaml and policy.yaml from OpenAPI 2.0, 3.0 or 3.1, or from a protobuf descriptor set. Nothing is overwritten: " +
			"where routes.yaml exists, or with -c, report the operations without a route and the routes without an operation, and exit 1 if there are any.\n\n" +
			"GET, HEAD, OPTIONS and TRACE need the role reader, as does a gRPC method with NO_SIDE_EFFECTS or bound to GET; all else needs member. " +
			"An operation that itself has `security: []` or `[{}]` is public. Paths start with basePath or the first server's path. " +
			"A gRPC method with google.api.http also gets that route. A $ref is followed only within the document's folder. " +
			"An operation that can have no route gets a warning, and a public route that would take its requests gets its rule.",
		Example: "  keyway routes import openapi.yaml --tenant project_id\n  keyway routes import newer.yaml -c keyway.yaml",
		Args:    operands("FILE"),
	}
	configFile, asJSON, options := addOptionalConfigFlag(cmd, "write nothing, and compare with the routes of the configuration in `FILE`"), addJSONFlag(cmd), addImportFlags(cmd)
	folder := cmd.Flags().StringP("out", "o", ".", "the `DIR` of routes.yaml and policy.yaml")
	service := cmd.Flags().String("service", "", "compare with the service of this `NAME`, in -c or else in "+defaultConfig)
	cmd.MarkFlagsMutuallyExclusive("config", "out")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		api, err := importAPI(cmd, args[0], options())
		if err != nil {
			return err
		}
		var routes []config.Route
		routesFile := filepath.Join(*folder, routedraft.RoutesFile)
		if _, missing := os.Lstat(routesFile); configFile.path != "" || *service != "" {
			routes, err = routesOfService(configFile, *service)
		} else if missing == nil {
			routes, err = config.ReadRoutes(config.Path(routesFile))
		} else {
			return writeImport(cmd.OutOrStdout(), api, *folder, *asJSON)
		}
		if err != nil {
			return err
		}
		return reportDifference(cmd.OutOrStdout(), api, routes, *asJSON)
	}
	return cmd
}

func importAPI(cmd *cobra.Command, file string, options routedraft.Options) (*routedraft.API, error) {
	api, err := routedraft.Import(file, options)
	if err != nil {
		return nil, err
	}
	for _, skipped := range api.Skipped {
		warn(cmd.ErrOrStderr(), "%s", printable(skipped))
	}
	return api, nil
}

func routesOfService(configFile *configFlag, name string) ([]config.Route, error) {
	configFile.fallBack()
	settings, err := configFile.load()
	if err != nil {
		return nil, err
	}
	var names []string
	for _, service := range settings.Services {
		if service.Name == name || name == "" && len(settings.Services) == 1 {
			return service.Routes, nil
		}
		names = append(names, service.Name)
	}
	return nil, fmt.Errorf("name the service to compare with --service; %s has %q", configFile.path, names)
}

func writeImport(out io.Writer, api *routedraft.API, folder string, asJSON bool) error {
	files := starter.Files{routedraft.RoutesFile: []byte(api.RoutesYAML()), routedraft.PolicyFile: []byte(api.PolicyYAML())}
	if err := files.Write(folder); err != nil {
		return fmt.Errorf("%w with --out", err)
	}
	if asJSON {
		return printJSON(out, api)
	}
	public := len(slices.DeleteFunc(slices.Clone(api.Routes), func(r *routedraft.APIRoute) bool { return !r.Public }))
	_, err := fmt.Fprintf(out, "Wrote %s, %d of them public. Settle any line marked DECIDE, and give the service:\n  routes_file: %q\n  policy: {file: %q}\n",
		count(len(api.Routes), "route"), public, filepath.Join(folder, routedraft.RoutesFile), filepath.Join(folder, routedraft.PolicyFile))
	return err
}

func reportDifference(out io.Writer, api *routedraft.API, routes []config.Route, asJSON bool) error {
	difference, err := api.Compare(routes)
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, r := range difference.WithoutRoute {
		fmt.Fprintf(&text, "operation without a route: %s\n    route: %s\n", printable(r.String()), r.YAML())
		for _, name := range r.Rule {
			fmt.Fprintf(&text, "    rule:  %q: %q\n", name, api.Policy[name])
		}
	}
	for _, name := range difference.WithoutOperation {
		fmt.Fprintf(&text, "route without an operation: %s\n", printable(name))
	}
	var differs error
	if text.Len() > 0 {
		differs = errDenied
	}
	if asJSON {
		err = printJSON(out, difference)
	} else {
		_, err = fmt.Fprintf(out, "%s%s without a route, %s without an operation; nothing was written\n",
			&text, count(len(difference.WithoutRoute), "operation"), count(len(difference.WithoutOperation), "route"))
	}
	return cmp.Or(err, differs)
}
