package main

import (
	"fmt"
	"go/ast"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/keyway/keyway/internal/cli"
	"github.com/keyway/keyway/internal/reason"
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
	for file, top := range map[string]*shape{"config": s.configuration, "directory": s.directory} {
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
	return append(lines, s.servedNames()...)
}

var (
	metricName = regexp.MustCompile(`^keyway_[a-z_]+$`)
	httpRoute  = regexp.MustCompile(`^((GET|HEAD|POST|PUT|PATCH|DELETE) )?/(v[23]|\.well-known|healthz|readyz|metrics|status)(\S*[^/}])?$`)
	headerName = regexp.MustCompile(`^(x|openstack)-[a-z-]+$`)
)

// servedNames finds metrics with their labels, HTTP routes and identity headers, by their literals.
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
	matching("route", httpRoute, "internal/api", "internal/server")
	matching("header", headerName, "extauthz")
	matching("metric", metricName, "internal/telemetry", "internal/mirror")
	each([]string{"internal/telemetry", "internal/mirror"}, func(node ast.Node) {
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

// exportedBy describes a file's exported declarations, without the names of parameters.
func exportedBy(file *ast.File) []string {
	var lines []string
	for _, declaration := range file.Decls {
		switch d := declaration.(type) {
		case *ast.FuncDecl:
			receiver := ""
			if d.Recv != nil {
				receiver = "(" + typeList(d.Recv) + ") "
			}
			if d.Name.IsExported() && (d.Recv == nil || ast.IsExported(strings.TrimLeft(receiver, "(*"))) {
				lines = append(lines, "func "+receiver+d.Name.Name+signature(d.Type))
			}
		case *ast.GenDecl:
			for position, spec := range d.Specs {
				lines = append(lines, exportedSpec(d.Tok.String(), position, spec)...)
			}
		}
	}
	return lines
}

func exportedSpec(keyword string, position int, spec ast.Spec) []string {
	var lines []string
	switch spec := spec.(type) {
	case *ast.TypeSpec:
		if spec.Name.IsExported() {
			lines = exportedType("type "+spec.Name.Name, spec.Type)
		}
	case *ast.ValueSpec:
		for i, name := range spec.Names {
			line := keyword + " " + name.Name
			if spec.Type != nil {
				line += " " + types.ExprString(spec.Type)
			}
			if keyword == "const" && i < len(spec.Values) {
				line += " = " + types.ExprString(spec.Values[i])
			} else if keyword == "const" {
				line += fmt.Sprint(" at iota ", position)
			}
			if name.IsExported() {
				lines = append(lines, line)
			}
		}
	}
	return lines
}

func exportedType(prefix string, expr ast.Expr) []string {
	switch t := expr.(type) {
	case *ast.StructType:
		lines := []string{prefix + " struct"}
		for _, field := range t.Fields.List {
			if len(field.Names) == 0 {
				lines = append(lines, prefix+" embeds "+types.ExprString(field.Type))
			}
			for _, name := range field.Names {
				if name.IsExported() {
					lines = append(lines, fmt.Sprintf("%s field %s %s", prefix, name, types.ExprString(field.Type)))
				}
			}
		}
		return lines
	case *ast.InterfaceType:
		// One line for all its methods, since one more breaks every implementation.
		var methods []string
		for _, method := range t.Methods.List {
			if function, ok := method.Type.(*ast.FuncType); ok {
				methods = append(methods, method.Names[0].Name+signature(function))
			} else {
				methods = append(methods, types.ExprString(method.Type))
			}
		}
		slices.Sort(methods)
		return []string{prefix + " interface { " + strings.Join(methods, "; ") + " }"}
	}
	return []string{prefix + " " + types.ExprString(expr)}
}

func signature(function *ast.FuncType) string {
	return "(" + typeList(function.Params) + ") (" + typeList(function.Results) + ")"
}

func typeList(fields *ast.FieldList) string {
	var list []string
	if fields != nil {
		for _, field := range fields.List {
			list = append(list, slices.Repeat([]string{types.ExprString(field.Type)}, max(1, len(field.Names)))...)
		}
	}
	return strings.Join(list, ", ")
}
