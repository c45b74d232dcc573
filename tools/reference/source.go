package main

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
)

// source is the project's code, without its tests.
type source struct {
	packages  map[string][]*ast.File // by folder
	positions *token.FileSet
	imports   types.Importer

	configuration, directory, testCase *shape
	routes, schemaKeys, outputs        []string // as lines of the baseline
}

func readSource(root string) (*source, error) {
	s := &source{packages: map[string][]*ast.File{}, positions: token.NewFileSet()}
	for _, top := range append([]string{"internal"}, publicPackages...) {
		err := filepath.WalkDir(filepath.Join(root, top), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(s.positions, path, nil, parser.ParseComments)
			folder, _ := filepath.Rel(root, filepath.Dir(path))
			s.packages[folder] = append(s.packages[folder], file)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	var err error
	if s.imports, err = compiledImports(root); err != nil {
		return nil, err
	}
	return s, s.derive(root)
}

// derive works out the rest from the packages.
func (s *source) derive(root string) error {
	var errs [6]error
	s.routes, errs[0] = readRoutes(s.packages["internal/server"])
	s.schemaKeys, errs[1] = readSchemaKeys(root)
	s.outputs, errs[2] = s.readOutputs()
	s.configuration, errs[3] = shapeOf(s.packages["internal/config"], "Config")
	s.directory, errs[4] = shapeOf(s.packages["internal/directory"], "File")
	s.testCase, errs[5] = shapeOf(s.packages["internal/cli/cases"], "testCase")
	err := errors.Join(errs[:]...)
	for _, described := range []*shape{s.configuration, s.directory} {
		described.walk("", func(path string, k key) {
			if k.doc == "" {
				err = errors.Join(err, fmt.Errorf("the key %s has no comment, which is its entry in the reference", path))
			}
		})
	}
	return err
}

// shape is the form of a value in a YAML file.
type shape struct {
	// kind is one of the values of scalarKinds, or "choice", "list", "map" or "section".
	kind string
	// name is that of a section's Go type.
	name    string
	choices []string
	item    *shape
	keys    []key
}

type key struct {
	name, doc string
	*shape
}

var scalarKinds = map[string]string{
	"string": "text", "bool": "boolean", "int": "integer", "float64": "number", "Path": "path", "OutputPath": "path",
	"Duration": "duration", "Secret": "secret", "Address": "address", "Template": "template",
	"ProxyAddress": "text", "time.Time": "time", "slog.Level": "text", "json.RawMessage": "JSON",
}

// shapeReader reads shapes off the declarations of one package.
type shapeReader struct {
	types   map[string]ast.Expr
	choices map[string][]string // the constants of each type
	err     error
}

func shapeOf(files []*ast.File, typeName string) (*shape, error) {
	r := shapeReader{types: map[string]ast.Expr{}, choices: map[string][]string{}}
	for _, file := range files {
		for node := range ast.Preorder(file) {
			switch spec := node.(type) {
			case *ast.TypeSpec:
				r.types[spec.Name.Name] = spec.Type
			case *ast.ValueSpec:
				if spec.Type != nil && len(spec.Values) == 1 && textOf(spec.Values[0]) != "" {
					name := types.ExprString(spec.Type)
					r.choices[name] = append(r.choices[name], textOf(spec.Values[0]))
				}
			}
		}
	}
	delete(r.choices, "Owner") // Its constants are the usual owners, not the only ones.
	found := r.read(ast.NewIdent(typeName))
	return found, r.err
}

// textOf returns the value of a string literal, and "" for anything else.
func textOf(node ast.Node) string {
	if literal, ok := node.(*ast.BasicLit); ok && literal.Kind == token.STRING {
		text, _ := strconv.Unquote(literal.Value)
		return text
	}
	return ""
}

func (r *shapeReader) read(expr ast.Expr) *shape {
	name := types.ExprString(expr)
	if kind, ok := scalarKinds[name]; ok {
		return &shape{kind: kind}
	} else if choices := r.choices[name]; choices != nil {
		return &shape{kind: "choice", choices: choices}
	}
	switch t := expr.(type) {
	case *ast.StarExpr:
		return r.read(t.X)
	case *ast.ArrayType:
		return &shape{kind: "list", item: r.read(t.Elt)}
	case *ast.MapType:
		return &shape{kind: "map", item: r.read(t.Value)}
	case *ast.StructType:
		return &shape{kind: "section", keys: r.keys(t)}
	}
	if r.types[name] == nil {
		r.err = fmt.Errorf("the type %s has no form in a file; add it to scalarKinds", name)
		return &shape{}
	}
	named := r.read(r.types[name])
	named.name = name
	return named
}

func (r *shapeReader) keys(t *ast.StructType) []key {
	var keys []key
	for _, field := range t.Fields.List {
		if field.Tag == nil {
			if len(field.Names) == 0 {
				keys = append(keys, r.read(field.Type).keys...)
			}
			continue
		}
		name, _, _ := strings.Cut(reflect.StructTag(textOf(field.Tag)).Get("json"), ",")
		if name == "-" {
			continue
		}
		doc := strings.Join(strings.Fields(field.Doc.Text()), " ")
		keys = append(keys, key{name, doc, r.read(field.Type)})
	}
	return keys
}

// section returns the keys' holder inside any lists and maps, or nil, and the path to it.
func (s *shape) section(path string) (*shape, string) {
	switch s.kind {
	case "section":
		return s, path
	case "list":
		return s.item.section(path + "[]")
	case "map":
		return s.item.section(path + ".*")
	}
	return nil, ""
}

// walk visits every key under s, with its dotted path.
func (s *shape) walk(prefix string, visit func(path string, k key)) {
	for _, k := range s.keys {
		visit(prefix+k.name, k)
		if inner, path := k.section(prefix + k.name); inner != nil {
			inner.walk(path+".", visit)
		}
	}
}

func (s *shape) String() string {
	if s.item != nil {
		return s.kind + " of " + s.item.String()
	}
	return s.kind
}
