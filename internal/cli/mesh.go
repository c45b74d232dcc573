package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/mesh"
)

func meshCommand() *cobra.Command {
	return group("mesh", "Work with an Istio mesh", meshCheckCommand())
}

func meshCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check FILE...",
		Short: "Find the ways round keyway in Kubernetes and Istio objects",
		Long: "Read what `kubectl get -o yaml` prints, manifests, or folders of them (- is standard input), and contact no cluster. " +
			"Report each way for a request to get round keyway, and each mistake that would refuse good requests, and exit 1 if there is any. " +
			"With -c, also compare the mesh with keyway's configuration.\n\n" +
			"A later object replaces an earlier one of the same name, and one without a namespace is in default. " +
			"keyway's provider is the one with keyway in its name or Service, or that leads to the chart's pods. --json prints findings, not_given and notes.",
		Example: "  keyway mesh check cluster.yaml\n  keyway mesh check -c keyway.yaml manifests/",
	}
	configFile, asJSON := addOptionalConfigFlag(cmd, "also compare the mesh with the configuration in `FILE`"), addJSONFlag(cmd)
	providers := cmd.Flags().StringArray("provider", nil, "keyway's `NAME` in meshConfig.extensionProviders, if neither that nor its Service tells")
	accepted := cmd.Flags().StringArray("accept", nil, "make a note of the findings `CODE=NAMESPACE/NAME`, which are meant")
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		input, err := readObjects(cmd, paths)
		options := mesh.Options{Providers: *providers}
		if err == nil && configFile.given() {
			options.Config, err = configFile.load()
		}
		if err != nil {
			return err
		}
		report, err := mesh.Check(input, options)
		if err != nil {
			return err
		}
		for _, finding := range *accepted {
			if err := report.Accept(finding); err != nil {
				return fmt.Errorf("--accept: %w", err)
			}
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			err = printMeshReport(cmd.OutOrStdout(), report)
		}
		if err == nil && len(report.Findings) > 0 {
			return errDenied
		}
		return err
	}
	return cmd
}

func readObjects(cmd *cobra.Command, paths []string) (*mesh.Input, error) {
	if len(paths) == 0 {
		return nil, errors.New("`keyway mesh check` takes files or folders of Kubernetes objects, or - for standard input")
	}
	input := &mesh.Input{}
	var errs []error
	for _, path := range paths {
		if path != "-" {
			errs = append(errs, input.ReadPath(path))
		} else if name, raw, err := readInput(cmd, path); err != nil {
			errs = append(errs, err)
		} else {
			errs = append(errs, input.Read(name, raw))
		}
	}
	return input, errors.Join(errs...)
}

func printMeshReport(out io.Writer, report mesh.Report) error {
	var lines []string
	for _, f := range report.Findings {
		lines = append(lines, fmt.Sprintf("%s %s: %s (%s)", f.Effect, f.Code, f.Object, f.Source), "  "+f.Message, "  fix: "+f.Fix, "")
	}
	for _, note := range report.Notes {
		lines = append(lines, "note: "+note)
	}
	if len(report.NotGiven) > 0 {
		lines = append(lines, "not given: "+strings.Join(report.NotGiven, "; "))
	}
	outages := len(slices.DeleteFunc(slices.Clone(report.Findings), func(f mesh.Finding) bool { return f.Effect != mesh.Outage }))
	lines = append(lines, fmt.Sprintf("%s round keyway, %s", count(len(report.Findings)-outages, "way"), count(outages, "outage")))
	for i := range lines {
		lines[i] = printable(lines[i])
	}
	_, err := fmt.Fprintln(out, strings.Join(lines, "\n"))
	return err
}
