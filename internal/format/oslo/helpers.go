package oslo

import (
	_ "embed"
	"regexp"
	"strings"
	"sync"
)

// helpersSource is the Rego that gives checks their meaning: paragraphs that
// each define one name. A translation ends with those that it needs.
//
//go:embed helpers.rego
var helpersSource string

// UnknownChecks is Rego to append to a translation that other Rego calls, which may
// negate a rule or replace its input. Unless the input says otherwise, the
// target is then partial, and a check in doubt passes if the call of the named
// built-in function is true.
func UnknownChecks(builtin string) string {
	return `
holds(null) if {
	object.get(input, "optimistic", null) == null
	` + builtin + `()
}

target_is_partial if not input.partial == false
`
}

type helper struct {
	name, source string
	mentions     []string
}

var (
	// notAName matches comments, strings and the field after a dot.
	notAName   = regexp.MustCompile("(?m)^#.*|`[^`]*`|" + `"(?:[^"\\]|\\.)*"|\.\w+`)
	identifier = regexp.MustCompile(`[A-Za-z_]\w*`)
)

var helpers = sync.OnceValue(func() []helper {
	var all []helper
	source := strings.Replace(strings.TrimSpace(helpersSource), "FINAL_SIGMA", finalSigmaPattern, 1)
	for paragraph := range strings.SplitSeq(source, "\n\n") {
		words := identifier.FindAllString(notAName.ReplaceAllString(paragraph, " "), -1)
		all = append(all, helper{name: words[0], source: paragraph, mentions: words[1:]})
	}
	return all
})

// helpersFor returns the paragraphs that define these names and all that they use.
// Roles go through fold only if that is among the names: the cheaper form is as
// good where no role that a rule asks for can hold a sigma.
func helpersFor(names map[string]bool) []string {
	lowerRole := `lower(replace(role, "İ", "i\u0307"))`
	if names["fold"] {
		lowerRole = "fold(role)"
	}
	for grew := true; grew; {
		before := len(names)
		for _, helper := range helpers() {
			if names[helper.name] {
				for _, name := range helper.mentions {
					names[name] = true
				}
			}
		}
		grew = len(names) > before
	}
	var paragraphs []string
	for _, helper := range helpers() {
		if names[helper.name] {
			paragraphs = append(paragraphs, strings.Replace(helper.source, "LOWER_ROLE", lowerRole, 1))
		}
	}
	return paragraphs
}
