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

type helper struct {
	name, source string
	mentions     []string
}

var (
	comment    = regexp.MustCompile(`(?m)^#.*\n`)
	identifier = regexp.MustCompile(`[A-Za-z_][\w.]*`)
)

var helpers = sync.OnceValue(func() []helper {
	var all []helper
	source := strings.Replace(strings.TrimSpace(helpersSource), "FINAL_SIGMA", finalSigmaPattern, 1)
	for paragraph := range strings.SplitSeq(source, "\n\n") {
		code := strings.TrimPrefix(comment.ReplaceAllString(paragraph, ""), "default ")
		words := identifier.FindAllString(code, -1)
		all = append(all, helper{name: words[0], source: paragraph, mentions: words[1:]})
	}
	return all
})

// helpersFor returns the paragraphs that define these names and all that they use.
func helpersFor(names map[string]bool) []string {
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
			paragraphs = append(paragraphs, helper.source)
		}
	}
	return paragraphs
}
