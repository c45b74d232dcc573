package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/cli"
)

func row(page *strings.Builder, cells ...string) {
	for _, cell := range cells {
		fmt.Fprintf(page, "| %s ", strings.ReplaceAll(cell, "|", `\|`))
	}
	page.WriteString("|\n")
}

func tableHead(page *strings.Builder, titles ...string) {
	row(page, titles...)
	page.WriteString(strings.Repeat("|---", len(titles)) + "|\n")
}

const configurationIntro = "# Configuration\n\n" + generatedNote +
	"One YAML or JSON file configures keyway. `keyway init DIR` writes a working one, and `keyway validate` checks it. " +
	"An unknown key is an error. For completion in an editor, use [config.schema.json](../../schemas/config.schema.json) " +
	"and, for directory files, [directory.schema.json](../../schemas/directory.schema.json).\n\n" +
	"| Type | Written as |\n|---|---|\n" +
	"| path | Absolute, or relative to the configuration file |\n" +
	"| duration | A number with its unit: `500ms`, `30s`, `1h30m` |\n" +
	"| secret | The text itself, `{file: PATH}` or `{env: NAME}` |\n" +
	"| address | `HOST:PORT` or `unix://PATH` |\n" +
	"| template | Text with `{sources}`; see [routes](../guides/routes.md) |\n" +
	"| list | `[a, b]`; a single value stands for a list of one |\n" +
	"| boolean | `true` or `false`; the default is `false` unless stated |\n"

func configurationPage(top *shape) string {
	var page strings.Builder
	page.WriteString(configurationIntro)
	// A kind of section that occurs in several places is written out at the first.
	firstAt := map[string]string{}
	var write func(title, prefix string, section *shape)
	write = func(title, prefix string, section *shape) {
		fmt.Fprintf(&page, "\n## %s\n\n", title)
		tableHead(&page, "Key", "Type", "Meaning")
		var later []func()
		for _, k := range section.keys {
			kind := k.String()
			if inner, path := k.section(prefix + k.name); inner != nil {
				if firstAt[inner.name] == "" {
					firstAt[inner.name] = path
					later = append(later, func() { write("`"+path+"`", path+".", inner) })
				}
				kind = fmt.Sprintf("[%s](#%s)", kind, strings.NewReplacer(".", "", "[]", "", "*", "").Replace(firstAt[inner.name]))
			}
			row(&page, "`"+k.name+"`", kind, k.doc)
		}
		for _, next := range later {
			next()
		}
	}
	write("Top level", "", top)
	return page.String()
}

const commandsIntro = "# Command line\n\n" + generatedNote +
	"| Exit status | Meaning |\n|---|---|\n| 0 | Done, or allowed |\n| 1 | Denied, or a test failed |\n| 2 | Could not run |\n\n" +
	"Output is for people; `--json` is for programs. `--batch FILE` (`-` is standard input) reads JSON Lines, ignores keys that it does not know, " +
	"writes one JSON line for each, and exits 0 whatever the answers.\n\n" +
	"`keyway completion bash`, `zsh`, `fish` or `powershell` prints a completion script for that shell.\n"

// leafCommands lists the commands that do something themselves.
func leafCommands(parent *cobra.Command) []*cobra.Command {
	if !parent.HasSubCommands() {
		return []*cobra.Command{parent}
	}
	var leaves []*cobra.Command
	for _, child := range parent.Commands() {
		leaves = append(leaves, leafCommands(child)...)
	}
	return leaves
}

func commandsPage() string {
	var page strings.Builder
	page.WriteString(commandsIntro)
	for _, command := range leafCommands(cli.Root()) {
		about := command.Long
		if about == "" {
			about = command.Short + "."
		}
		fmt.Fprintf(&page, "\n## %s\n\n`%s`\n\n%s\n", command.CommandPath(), command.UseLine(), strings.ReplaceAll(strings.TrimSpace(about), "\n  ", "\n    "))
		fmt.Fprintf(&page, "\n```sh\n%s\n```\n", strings.ReplaceAll(strings.TrimSpace(command.Example), "\n  ", "\n"))
		if command.HasLocalFlags() {
			page.WriteString("\n")
			tableHead(&page, "Flag", "Meaning")
			command.LocalFlags().VisitAll(func(flag *pflag.Flag) { flagRow(&page, flag) })
		}
	}
	return page.String()
}

func flagRow(page *strings.Builder, flag *pflag.Flag) {
	operand, usage := pflag.UnquoteUsage(flag)
	written := strings.TrimSpace("--" + flag.Name + " " + operand)
	if flag.Shorthand != "" {
		written = "-" + flag.Shorthand + ", " + written
	}
	if !slices.Contains([]string{"", "false", "0", "0s", "[]"}, flag.DefValue) {
		usage += fmt.Sprintf(" (default `%s`)", flag.DefValue)
	}
	row(page, "`"+written+"`", usage)
}

const reasonsIntro = "# Reason codes\n\n" + generatedNote +
	"Every check ends with one of these. The code is in the logs, the metrics and Envoy's dynamic metadata; the caller sees only the status. " +
	"`keyway explain` gives the particulars for one request.\n"

func reasonsPage() string {
	var page strings.Builder
	page.WriteString(reasonsIntro)
	status := 0
	for _, code := range reason.All() {
		columns := 3
		if code.Status == http.StatusOK {
			columns = 2
		}
		if code.Status != status {
			status = code.Status
			fmt.Fprintf(&page, "\n## %d %s\n\n", status, http.StatusText(status))
			tableHead(&page, []string{"Code", "Cause", "Fix"}[:columns]...)
		}
		row(&page, []string{"`" + code.Name + "`", code.Cause, code.Fix}[:columns]...)
	}
	return page.String()
}
