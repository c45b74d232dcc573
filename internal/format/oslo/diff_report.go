package oslo

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
)

// LoadSide loads one side of a comparison: what both share, and a file or folder
// that goes where its format says it belongs.
func LoadSide(shared Files, path string, legacyDefaults bool) (*Policy, error) {
	shared.LegacyDefaults = shared.LegacyDefaults || legacyDefaults
	switch info, err := os.Stat(path); {
	case err == nil && info.IsDir():
		shared.Dirs = append(slices.Clone(shared.Dirs), path)
	case shared.Defaults == "" && IsDefaults(path):
		shared.Defaults = path
	case shared.Policy == "":
		shared.Policy = path
	default:
		return nil, fmt.Errorf("%s and --policy are both the policy file; leave out --policy, which is for comparing defaults or folders", path)
	}
	return Load(shared)
}

// ChangeReport is a Change as it is shown.
type ChangeReport struct {
	Rule string `json:"rule"`
	// Change is looser, stricter, both or too_complex.
	Change string `json:"change"`
	// Old and New are empty where the rule is not defined.
	Old   string   `json:"old,omitempty"`
	New   string   `json:"new,omitempty"`
	Gains *Example `json:"gains,omitempty"`
	Loses *Example `json:"loses,omitempty"`
}

// Report says which way the rule changed.
func (c Change) Report() ChangeReport {
	report := ChangeReport{Rule: c.Name, Old: oneLine(c.Before), New: oneLine(c.After), Gains: c.Gains, Loses: c.Loses}
	switch {
	case c.TooComplex:
		report.Change = "too_complex"
	case c.Loses == nil:
		report.Change = "looser"
	case c.Gains == nil:
		report.Change = "stricter"
	default:
		report.Change = "both"
	}
	return report
}

func oneLine(rule *Rule) string {
	if rule == nil {
		return ""
	}
	text := cmp.Or(strings.Join(strings.Fields(rule.Text), " "), "@")
	if len(rule.Scopes) > 0 {
		text += fmt.Sprintf("  (scope types %v)", rule.Scopes)
	}
	return text
}
