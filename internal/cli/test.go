package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli/cases"
	"github.com/keyway/keyway/internal/server"
)

func testCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "test [CASES...]",
		Short: "Run requests with expected answers, and the policy's Rego tests",
		Long: "Decide each case in the YAML files with the server's own code, run the policy's _test.rego files, and list the routes that no case covers. " +
			"It writes nothing. Exit 0 if all pass, 1 if one fails.\n\n" +
			"A case's files are relative to the file of cases. The policy sees what the shipped edge.yaml would send, with the body; but the path and the case's headers stay as written, and there are no ports. " +
			"A denial in shadow mode counts as a denial.",
		Example: "  keyway test cases.yaml",
	}
	configFile, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	requireCoverage := cmd.Flags().Bool("require-coverage", false, "also fail if a route has no case")
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		engine, err := server.Offline(cmd.Context(), settings)
		if err != nil {
			return err
		}
		report, err := cases.Run(cmd.Context(), settings, engine, files)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			_, err = io.WriteString(cmd.OutOrStdout(), describeTests(report))
		}
		if err == nil && (report.Failed > 0 || *requireCoverage && len(report.Uncovered) > 0) {
			return errDenied
		}
		return err
	}
	return cmd
}

func describeTests(report cases.Report) string {
	var text strings.Builder
	indented := func(indent int, lines ...string) {
		for _, line := range lines {
			fmt.Fprintf(&text, "%*s%s\n", indent, "", printable(line))
		}
	}
	for _, result := range report.Results {
		if result.Failure == "" {
			continue
		}
		indented(0, "FAIL  "+result.Name+"  ("+result.Position+")")
		indented(6, strings.Split(result.Failure, "\n")...)
		if len(result.Steps) > 0 {
			last := result.Steps[len(result.Steps)-1]
			indented(6, last.Stage+": "+last.Result)
			indented(8, last.Notes...)
		}
	}
	for _, route := range report.Uncovered {
		indented(0, "no case covers "+route.Route+" of "+route.Service)
	}
	fmt.Fprintf(&text, "%d passed, %d failed, %s not covered\n", report.Passed, report.Failed, count(len(report.Uncovered), "route"))
	return text.String()
}
