package main

import (
	"fmt"
	"go/ast"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/cli"
	"github.com/keyway/keyway/internal/identity/assertion"
)

const (
	baselineFile   = "tools/reference/promised.txt"
	baselineHeader = "# What every later release keeps. `make generate` adds lines; none may change or go.\n"
)

var publicPackages = []string{"extauthz", "mapping", "rego", "tokenbind"}

func readBaseline(root string) ([]string, error) {
	text, err := os.ReadFile(filepath.Join(root, baselineFile))
	lines := strings.Split(string(text), "\n")
	return slices.DeleteFunc(lines, func(line string) bool { return line == "" || line[0] == '#' }), err
}

func baselineText(lines []string) string {
	slices.Sort(lines)
	return baselineHeader + strings.Join(slices.Compact(lines), "\n") + "\n"
}

// broken returns the promises that the source no longer keeps.
func (s *source) broken(promised []string) []string {
	kept := s.surface()
	return slices.DeleteFunc(slices.Clone(promised), func(line string) bool { return slices.Contains(kept, line) })
}

// surface lists, a line each, all that a user can depend on. A compatible
// change only adds lines.
func (s *source) surface() []string {
	var lines []string
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	for _, name := range publicPackages {
		for _, file := range s.packages[name] {
			for _, declaration := range exportedBy(file) {
				add("go %s %s", name, declaration)
			}
		}
	}
	for _, command := range leafCommands(cli.Root()) {
		add("command %s", command.CommandPath())
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			add("flag %s --%s %s", command.CommandPath(), flag.Name, flag.Value.Type())
			if flag.Shorthand != "" {
				add("flag %s -%s is --%s", command.CommandPath(), flag.Shorthand, flag.Name)
			}
		})
	}
	for file, top := range map[string]*shape{"config": s.configuration, "directory": s.directory, "test-case": s.testCase} {
		top.walk("", func(path string, k key) {
			add("%s %s %s", file, path, k.shape)
			for inner := k.shape; inner != nil; inner = inner.item {
				for _, choice := range inner.choices {
					add("%s %s = %s", file, path, choice)
				}
			}
		})
	}
	for _, code := range reason.All() {
		add("reason %s %d", code.Name, code.Status)
	}
	return slices.Concat(lines, s.servedNames(), s.logFields(), s.marshalledKeys(), s.findingCodes(), s.routes, s.schemaKeys, s.outputs)
}

var (
	metricName = regexp.MustCompile(`^keyway_[a-z_]+$`)
	// proxyHeader matches those that extauthz only reads.
	proxyHeader = regexp.MustCompile(`^header x-(envoy|forwarded|original)-`)
	headerName  = regexp.MustCompile(`^(x|openstack)-[a-z-]+$`)
)

// servedNames finds metrics with their labels, and identity headers, by their literals.
func (s *source) servedNames() []string {
	var lines []string
	each := func(folders []string, visit func(ast.Node)) {
		for _, folder := range folders {
			for _, file := range s.packages[folder] {
				for node := range ast.Preorder(file) {
					visit(node)
				}
			}
		}
	}
	matching := func(kind string, pattern *regexp.Regexp, folders ...string) {
		each(folders, func(node ast.Node) {
			if pattern.MatchString(textOf(node)) {
				lines = append(lines, kind+" "+textOf(node))
			}
		})
	}
	matching("header", headerName, "extauthz", "internal/format/headername")
	lines = slices.DeleteFunc(lines, proxyHeader.MatchString)
	lines = append(lines, "header "+strings.ToLower(assertion.Header))
	var exporting []string
	for _, exporter := range exporters {
		exporting = append(exporting, exporter.folder)
	}
	matching("metric", metricName, exporting...)
	each(exporting, func(node ast.Node) {
		// A metric's labels are the last argument of the call that names it first.
		if call, ok := node.(*ast.CallExpr); ok && len(call.Args) > 1 {
			names := slices.DeleteFunc(textsIn(call.Args[0]), func(text string) bool { return !metricName.MatchString(text) })
			if labels, ok := call.Args[len(call.Args)-1].(*ast.CompositeLit); ok && len(names) == 1 {
				for _, label := range textsIn(labels) {
					lines = append(lines, fmt.Sprintf("metric %s label %s", names[0], label))
				}
			}
		}
	})
	return lines
}

func textsIn(root ast.Node) []string {
	var texts []string
	for node := range ast.Preorder(root) {
		if text := textOf(node); text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}
