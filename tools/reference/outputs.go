package main

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli"
)

const commandsFolder = "internal/cli"

// compiledImports finds the types of what the commands import. It builds as `make build` does, so that all is cached.
func compiledImports(root string) (types.Importer, error) {
	list := exec.Command("go", "list", "-trimpath", "-tags", "grpcnotrace", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./"+commandsFolder)
	list.Dir, list.Env, list.Stderr = root, append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	text, err := list.Output()
	archives := map[string]string{}
	for line := range strings.Lines(string(text)) {
		path, archive, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		archives[path] = archive
	}
	return importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(archives[path]) }), err
}

// outputReader finds the JSON of each command, by following the functions that
// it mentions to printJSON, runBatch or a listing, and reading the types that those are given.
type outputReader struct {
	info      *types.Info
	functions map[types.Object]*ast.FuncDecl
}

// readOutputs lists the keys that each command prints, and those of the lines that its --batch reads.
func (s *source) readOutputs() (lines []string, err error) {
	r := outputReader{functions: map[types.Object]*ast.FuncDecl{}, info: &types.Info{
		Types: map[ast.Expr]types.TypeAndValue{}, Defs: map[*ast.Ident]types.Object{}, Uses: map[*ast.Ident]types.Object{}, Instances: map[*ast.Ident]types.Instance{},
	}}
	if _, err := (&types.Config{Importer: s.imports}).Check(commandsFolder, s.positions, s.packages[commandsFolder], r.info); err != nil {
		return nil, err
	}
	for _, file := range s.packages[commandsFolder] {
		for _, declaration := range file.Decls {
			if function, isFunction := declaration.(*ast.FuncDecl); isFunction {
				r.functions[r.info.Defs[function.Name]] = function
			}
		}
	}
	reached := map[*ast.FuncDecl]bool{}
	for _, command := range leafCommands(cli.Root()) {
		for _, function := range r.reachedFrom(r.declarationOf(command, s.positions)) {
			reached[function] = true
			printed, read := r.keysIn(function)
			lines = slices.Concat(lines, prefixed("json "+command.CommandPath(), printed), prefixed("batch "+command.CommandPath(), read))
		}
	}
	for _, function := range r.functions {
		if printed, _ := r.keysIn(function); len(printed) > 0 && !reached[function] {
			err = errors.Join(err, fmt.Errorf("%s prints JSON, but no function that sets a RunE mentions it, so its keys cannot be recorded", function.Name))
		}
	}
	return lines, err
}

func prefixed(prefix string, texts []string) (lines []string) {
	for _, text := range texts {
		lines = append(lines, prefix+" "+text)
	}
	return lines
}

// declarationOf returns the function in which a command's RunE is written, if it has one.
func (r outputReader) declarationOf(command *cobra.Command, positions *token.FileSet) []*ast.FuncDecl {
	if command.RunE == nil {
		return nil
	}
	entry := reflect.ValueOf(command.RunE).Pointer()
	file, line := runtime.FuncForPC(entry).FileLine(entry)
	for _, function := range r.functions {
		if start := positions.Position(function.Pos()); filepath.Base(start.Filename) == filepath.Base(file) && start.Line <= line && line <= positions.Position(function.End()).Line {
			return []*ast.FuncDecl{function}
		}
	}
	return nil
}

func (r outputReader) reachedFrom(functions []*ast.FuncDecl) []*ast.FuncDecl {
	for i := 0; i < len(functions); i++ {
		for node := range ast.Preorder(functions[i]) {
			name, _ := node.(*ast.Ident)
			if used, isFunction := r.info.Uses[name].(*types.Func); isFunction {
				if next := r.functions[used.Origin()]; next != nil && !slices.Contains(functions, next) {
					functions = append(functions, next)
				}
			}
		}
	}
	return functions
}

func (r outputReader) keysIn(function *ast.FuncDecl) (printed, read []string) {
	for node := range ast.Preorder(function) {
		switch node := node.(type) {
		case *ast.CallExpr:
			switch name, _ := node.Fun.(*ast.Ident); name.String() {
			case "printJSON":
				printed = append(printed, r.keysOfValue(node.Args[1])...)
			case "runBatch":
				arguments := r.info.Instances[name].TypeArgs
				read, printed = append(read, jsonKeys("", arguments.At(0))...), append(printed, jsonKeys("", arguments.At(1))...)
			}
		case *ast.CompositeLit:
			printed = append(printed, r.keysOfListing(node)...)
		}
	}
	return printed, read
}

// keysOfValue takes the keys of a map that is written in place for those of a struct.
func (r outputReader) keysOfValue(value ast.Expr) (keys []string) {
	literal, isLiteral := value.(*ast.CompositeLit)
	members, isMap := r.info.TypeOf(value).(*types.Map)
	if !isLiteral || !isMap {
		return jsonKeys("", r.info.TypeOf(value))
	}
	for _, element := range literal.Elts {
		if pair, isPair := element.(*ast.KeyValueExpr); isPair {
			keys = append(keys, jsonKey(textOf(pair.Key), members.Elem())...)
		}
	}
	return keys
}

// keysOfListing gives none for another literal, or for a listing that has no key and so is only for people.
func (r outputReader) keysOfListing(literal *ast.CompositeLit) []string {
	listing, isNamed := r.info.TypeOf(literal).(*types.Named)
	for i := 0; isNamed && listing.Obj().Name() == "listing" && i < len(literal.Elts); i++ {
		if pair, isPair := literal.Elts[i].(*ast.KeyValueExpr); isPair && types.ExprString(pair.Key) == "key" {
			return append(jsonKey(textOf(pair.Value), types.NewSlice(listing.TypeArgs().At(0))), jsonKeys("", listing.TypeArgs().At(1))...)
		}
	}
	return nil
}
