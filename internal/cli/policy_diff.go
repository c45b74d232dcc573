package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/format/oslo"
)

func policyDiffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "diff OLD NEW", Short: "List the rules whose meaning changed, with a caller who gains or loses",
		Long: "List the rules whose meaning changed, with a caller who gains or loses.\n\n" +
			"OLD and NEW are each a policy file, a policy folder or a defaults file. The flags give what both sides share. " +
			"With -c, a caller has the roles that theirs imply in that directory; without it, any set of roles is possible.",
		Example: "  keyway policy diff --defaults nova.yaml policy.yaml policy-next.yaml\n  keyway policy diff --old-legacy-defaults nova.yaml nova.yaml",
		Args:    operands("OLD", "NEW"),
	}
	shared, configFile, asJSON := addPolicyFlags(cmd), addConfigFlag(cmd), addJSONFlag(cmd)
	oldLegacy := cmd.Flags().Bool("old-legacy-defaults", false, "--legacy-defaults for OLD alone")
	newLegacy := cmd.Flags().Bool("new-legacy-defaults", false, "--legacy-defaults for NEW alone")
	exitCode := cmd.Flags().Bool("exit-code", false, "exit with 1 if a rule changed")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		before, beforeErr := loadSide(*shared, args[0], *oldLegacy)
		after, afterErr := loadSide(*shared, args[1], *newLegacy)
		if beforeErr != nil && afterErr != nil && beforeErr.Error() == afterErr.Error() {
			afterErr = nil
		}
		implied, impliedErr := impliedRoles(cmd, configFile)
		if err := errors.Join(beforeErr, afterErr, impliedErr); err != nil {
			return err
		}
		report := diffReport{Changes: []ruleChange{}}
		for _, change := range oslo.Diff(before, after, implied) {
			report.Changes = append(report.Changes, describeChange(change))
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
func impliedRoles(cmd *cobra.Command, configFile *configFlag) (oslo.ImpliedRoles, error) {
	implied := oslo.ImpliedRoles{}
	if configFile.path == "" {
		return implied, nil
	}
	return implied, configFile.withStore(cmd, func(opened openedStore) error {
		dir, err := opened.Preview(cmd.Context())
		if err != nil {
			return err
		}
		for role := range dir.AllRoles() {
			if role.DomainID == "" { // No caller is seen to have a domain's own role.
				for _, other := range dir.Implied(role.ID) {
					implied[role.Name] = append(implied[role.Name], other.Name)
				}
			}
		}
		return nil
	})
}

// loadSide puts one side's file or folder where its format says it belongs.
func loadSide(files oslo.Files, path string, legacy bool) (*oslo.Policy, error) {
	files.LegacyDefaults = files.LegacyDefaults || legacy
	switch info, err := os.Stat(path); {
	case err == nil && info.IsDir():
		files.Dirs = append(slices.Clone(files.Dirs), path)
	case files.Defaults == "" && oslo.IsDefaults(path):
		files.Defaults = path
	case files.Policy == "":
		files.Policy = path
	default:
		return nil, fmt.Errorf("%s and --policy are both the policy file; leave out --policy, which is for comparing defaults or folders", path)
	}
	return oslo.Load(files)
}

type diffReport struct {
	Changes []ruleChange `json:"changes"`
}

type ruleChange struct {
	Rule string `json:"rule"`
	// Change is looser, stricter, both or too_complex.
	Change string `json:"change"`
	// Old and New are empty where the rule is not defined.
	Old   string        `json:"old,omitempty"`
	New   string        `json:"new,omitempty"`
	Gains *oslo.Example `json:"gains,omitempty"`
	Loses *oslo.Example `json:"loses,omitempty"`
}

func describeChange(change oslo.Change) ruleChange {
	described := ruleChange{Rule: change.Name, Old: describeRule(change.Before), New: describeRule(change.After), Gains: change.Gains, Loses: change.Loses}
	switch {
	case change.TooComplex:
		described.Change = "too_complex"
	case change.Loses == nil:
		described.Change = "looser"
	case change.Gains == nil:
		described.Change = "stricter"
	default:
		described.Change = "both"
	}
	return described
}

func describeRule(rule *oslo.Rule) string {
	if rule == nil {
		return ""
	}
	text := cmp.Or(strings.Join(strings.Fields(rule.Text), " "), "@")
	if len(rule.Scopes) > 0 {
		text += fmt.Sprintf("  (scope types %v)", rule.Scopes)
	}
	return text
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
