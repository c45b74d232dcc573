package oslo

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/format/textfile"
)

// The output of oslopolicy-sample-generator is all comments, and is not YAML
// once they are removed, since it escapes nothing. So it is read by its layout.
var (
	sampleRule      = regexp.MustCompile(`^(#?)"(.+?)": "(.*)$`)
	sampleScopes    = regexp.MustCompile(`^# Intended scope\(s\):(.*)$`)
	sampleOperation = regexp.MustCompile(`^# (\[[^\]]+\]|[A-Za-z][A-Za-z/|,]*(?:[ ,/|]+[A-Z]+)*)  +(\S.*)$`)
	sampleMethod    = regexp.MustCompile(`[A-Za-z]+`)
	// A deprecation notice, up to the last part that matters.
	sampleNotice = regexp.MustCompile(`^"(\S+?)":"(.*?)" has been deprecated since .* in favor of "`)
)

// sampleWidth is where the generator wraps comments, not counting their "# ".
const sampleWidth = 68

func isSample(lines []string) bool {
	return slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, `#"`) && sampleRule.MatchString(line) })
}

func parseSample(name string, lines []string) ([]registered, error) {
	var defaults []registered
	var comments []string
	for i := 0; i < len(lines); i++ {
		line, at := strings.TrimRight(lines[i], " \t"), textfile.Position{File: name, Line: i + 1}
		switch found := sampleRule.FindStringSubmatch(line); {
		case found != nil:
			check := found[3]
			for !strings.HasSuffix(check, `"`) {
				if i++; i == len(lines) || strings.HasPrefix(lines[i], "#") {
					return nil, at.Errorf("rule %q: its closing quote is missing; generate the sample again", found[2])
				}
				check += "\n" + strings.TrimRight(lines[i], " \t")
			}
			check = strings.TrimSuffix(check, `"`)
			if last := len(defaults) - 1; found[1] == "" && last >= 0 && defaults[last].Name == found[2] {
				defaults[last].Check, defaults[last].Position = &check, at // An edited copy of the line above.
			} else {
				defaults = append(defaults, describe(registered{Position: at, Name: found[2], Check: &check}, comments))
			}
			comments = nil
		case line == "# DEPRECATED" && len(defaults) > 0 && i+1 < len(lines) && strings.HasPrefix(lines[i+1], `# "`) && !removalNotice(lines[i+1]):
			rule := &defaults[len(defaults)-1]
			if rule.Deprecated = parseNotice(lines[i+1:]); rule.Deprecated == nil {
				return nil, at.Errorf("rule %q: cannot read this deprecation notice; generate the sample again, or use Horizon's list format", rule.Name)
			}
		case line == "" || line == "---":
			comments = nil
		case strings.HasPrefix(line, "#"):
			comments = append(comments, line)
		default:
			return nil, at.Errorf("oslopolicy-sample-generator did not write this line; keep the sample as generated, and put overrides in the policy file")
		}
	}
	return defaults, nil
}

// removalNotice tells the notice above a rule that is going away from the one
// below a rule that replaces another.
func removalNotice(line string) bool {
	return strings.Contains(line, `" has been deprecated since `) && !strings.Contains(line, `":"`)
}

// describe fills in a rule from the comments above it.
func describe(rule registered, comments []string) registered {
	last := func(pattern *regexp.Regexp) []string {
		if len(comments) == 0 {
			return nil
		}
		found := pattern.FindStringSubmatch(comments[len(comments)-1])
		if found != nil {
			comments = comments[:len(comments)-1]
		}
		return found
	}
	if found := last(sampleScopes); found != nil {
		for _, scope := range strings.Fields(strings.ReplaceAll(found[1], ",", " ")) {
			rule.Scopes = append(rule.Scopes, Scope(scope))
		}
	}
	for found := last(sampleOperation); found != nil; found = last(sampleOperation) {
		rule.Operations = append(rule.Operations, Operation{Methods: sampleMethod.FindAllString(found[1], -1), Path: found[2]})
	}
	slices.Reverse(rule.Operations)
	for _, comment := range comments {
		rule.Description += strings.TrimPrefix(comment, "#")
	}
	rule.Description = strings.TrimSpace(rule.Description)
	return rule
}

// parseNotice recovers a deprecated rule from the wrapped notice that lines
// start with. The generator wraps at spaces, after hyphens and inside long
// words, so a break may or may not have been a space: the reading that parses wins.
func parseNotice(lines []string) *deprecated {
	const maxReadings = 1 << 10
	readings := []string{strings.TrimPrefix(lines[0], "# ")}
	for i := 1; i < len(lines) && strings.HasPrefix(lines[i], "# "); i++ {
		line := lines[i][len("# "):]
		glued := mayBeInsideWord(lines[i-1][len("# "):], line) && len(readings) < maxReadings &&
			!slices.ContainsFunc(readings, sampleNotice.MatchString)
		var longer []string
		for _, reading := range readings {
			if longer = append(longer, reading+" "+line); glued {
				longer = append(longer, reading+line)
			}
		}
		readings = longer
	}
	var broken *deprecated
	for _, reading := range readings {
		if found := sampleNotice.FindStringSubmatch(reading); found != nil {
			broken = &deprecated{Name: found[1], Check: &found[2]}
			if _, err := parseText(found[2]); err == nil {
				return broken
			}
		}
	}
	return broken
}

func mayBeInsideWord(line, next string) bool {
	head, _, _ := strings.Cut(next, " ")
	tail := line[strings.LastIndexByte(line, ' ')+1:]
	return strings.HasSuffix(line, "-") || utf8.RuneCountInString(line) == sampleWidth && utf8.RuneCountInString(tail+head) > sampleWidth
}
