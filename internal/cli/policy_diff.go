package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/format/oslo"
)

func policyDiffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "diff OLD NEW", Short: "List the rules whose meaning changed, with a caller who gains or loses",
		Long: "List the rules whose meaning changed, with a caller who gains or loses.\n\n" +
			"OLD and NEW are each a policy file, a policy folder or a defaults file. The flags give what both sides share. " +
			"With -c, a caller has the roles that theirs imply in that directory; without it, any set of roles is possible. " +
			"It follows references, scope types and context_is_admin, and compares a check such as http: by its text.",
		Example: "  keyway policy diff policy.yaml policy-next.yaml\n  keyway policy diff --old-legacy-defaults nova.yaml nova.yaml",
		Args:    operands("OLD", "NEW"),
	}
	shared, configFile, asJSON := addPolicyFlags(cmd), addOptionalConfigFlag(cmd, "take implied roles from the directory of the configuration in `FILE`"), addJSONFlag(cmd)
	oldLegacy := cmd.Flags().Bool("old-legacy-defaults", false, "--legacy-defaults for OLD alone")
	newLegacy := cmd.Flags().Bool("new-legacy-defaults", false, "--legacy-defaults for NEW alone")
	exitCode := cmd.Flags().Bool("exit-code", false, "exit with 1 if a rule changed")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		before, beforeErr := oslo.LoadSide(*shared, args[0], *oldLegacy)
		after, afterErr := oslo.LoadSide(*shared, args[1], *newLegacy)
		if beforeErr != nil && afterErr != nil && beforeErr.Error() == afterErr.Error() {
			afterErr = nil
		}
		implied, impliedErr := impliedRoles(cmd, configFile)
		if err := errors.Join(beforeErr, afterErr, impliedErr); err != nil {
			return err
		}
		report := diffReport{Changes: []oslo.ChangeReport{}}
		for _, change := range oslo.Diff(before, after, implied) {
			report.Changes = append(report.Changes, change.Report())
		}
		var err error
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			_, err = io.WriteString(cmd.OutOrStdout(), report.String())
		}
		if err == nil && *exitCode && len(report.Changes) > 0 {
			return errDenied
		}
		return err
	}
	return cmd
}

// impliedRoles reads them from the directory of -c, if that is given.
func impliedRoles(cmd *cobra.Command, configFile *configFlag) (implied oslo.ImpliedRoles, err error) {
	if configFile.path == "" {
		return nil, nil
	}
	err = configFile.withStore(cmd, func(opened openedStore) error {
		dir, err := opened.Preview(cmd.Context())
		if err == nil {
			implied = dir.ImpliedNames()
		}
		return err
	})
	return implied, err
}

type diffReport struct {
	Changes []oslo.ChangeReport `json:"changes"`
}

func (r diffReport) String() string {
	if len(r.Changes) == 0 {
		return "No rule changed its meaning.\n"
	}
	var out strings.Builder
	labels := map[string]string{"both": "looser and stricter", "too_complex": "too complex to compare"}
	counts := map[string]int{}
	for _, change := range r.Changes {
		counts[change.Change]++
		fmt.Fprintf(&out, "%q: %s\n", change.Rule, cmp.Or(labels[change.Change], change.Change))
		if change.Old == change.New {
			fmt.Fprintf(&out, "  rule:  %s  (through a rule that it depends on)\n", change.New)
		} else {
			fmt.Fprintf(&out, "  old:   %s\n  new:   %s\n", cmp.Or(change.Old, "(not defined)"), cmp.Or(change.New, "(not defined)"))
		}
		writeExample(&out, "gains", change.Gains)
		writeExample(&out, "loses", change.Loses)
		out.WriteByte('\n')
	}
	var totals []string
	for _, kind := range []string{"looser", "stricter", "both", "too_complex"} {
		if counts[kind] > 0 {
			totals = append(totals, fmt.Sprintf("%d %s", counts[kind], cmp.Or(labels[kind], kind)))
		}
	}
	return out.String() + "Rules that changed: " + strings.Join(totals, ", ") + ".\n"
}

// writeExample prints objects that `policy eval` takes as they are.
func writeExample(out *strings.Builder, label string, example *oslo.Example) {
	if example == nil {
		return
	}
	out.WriteString("  " + label + ": credentials ")
	_ = printJSON(out, example.Credentials) // These always encode.
	if len(example.Target) > 0 {
		out.WriteString("         target ")
		_ = printJSON(out, example.Target)
	}
	for _, assumption := range example.Assuming {
		out.WriteString("         where " + assumption + "\n")
	}
}
