package routedraft

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

const preface = `# A draft: put it under a service, and settle each line marked DECIDE.
# An operation that the defaults do not document has no route, and is refused.
`

// YAML returns the draft as a service's routes key, with its questions as comments.
func (d *Draft) YAML() string {
	var text strings.Builder
	text.WriteString(preface)
	writeQuestions(&text, "", d.Decide)
	text.WriteString("routes:\n")
	for _, r := range d.Routes {
		writeQuestions(&text, "  ", r.Decide)
		fmt.Fprintf(&text, "  - method: %s\n    path: %q\n", r.Method, r.Path)
		if len(r.Rule) > 0 {
			fmt.Fprintf(&text, "    rule: %s\n", oneOrList(r.Rule))
		}
		writeMap(&text, "actions", r.Actions, oneOrList)
		writeMap(&text, "target", r.Target, strconv.Quote)
	}
	return text.String()
}

func writeQuestions(text *strings.Builder, indent string, questions []string) {
	for _, question := range questions {
		fmt.Fprintf(text, "%s# DECIDE: %s\n", indent, question)
	}
}

func writeMap[V any](text *strings.Builder, name string, values map[string]V, format func(V) string) {
	if len(values) > 0 {
		fmt.Fprintf(text, "    %s:\n", name)
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		fmt.Fprintf(text, "      %q: %s\n", key, format(values[key]))
	}
}

func oneOrList(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = strconv.Quote(name)
	}
	if len(quoted) == 1 {
		return quoted[0]
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
