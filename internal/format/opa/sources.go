package opa

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/util"

	"github.com/keyway/keyway/internal/format/textfile"
)

// maxFolderDepth ends the walk of a folder that links to itself.
const maxFolderDepth = 32

// Sources is parsed Rego with its data and tests.
type Sources struct {
	modules, tests map[string]*ast.Module
	data           map[string]any
	digest         hash.Hash
	bundles        []*Bundle // only their names and roots
}

// NewSources returns an empty Sources.
func NewSources() *Sources {
	return &Sources{modules: map[string]*ast.Module{}, tests: map[string]*ast.Module{}, data: map[string]any{}, digest: sha256.New()}
}

// Digest changes when the text of a module or of the data does.
func (s *Sources) Digest() []byte { return s.digest.Sum(nil) }

// HasModules reports whether there is any Rego, tests aside.
func (s *Sources) HasModules() bool { return len(s.modules) > 0 }

// Defines returns the file that defines something under data.NAME, if one does.
func (s *Sources) Defines(name string) (string, bool) {
	for file, module := range s.modules {
		if module.Package.Path.HasPrefix(DataRef(name)) {
			return file, true
		}
	}
	_, found := s.data[name]
	return "a data file", found
}

// AddModule adds the text of one module, in Rego 1.0 or else in the older syntax.
func (s *Sources) AddModule(name, text string) error {
	// As in OPA's server, METADATA comments are parsed only for a policy that asks for them.
	module, err := ast.ParseModuleWithOpts(name, text, ast.ParserOptions{RegoVersion: ast.RegoV1})
	// An old module that imports future.keywords parses as 1.0, which then forbids its built-ins.
	if err != nil || len(ast.CheckRegoV1(module)) > 0 {
		if old, oldErr := ast.ParseModuleWithOpts(name, text, ast.ParserOptions{RegoVersion: ast.RegoV0}); oldErr == nil {
			module = old
		} else if err != nil {
			return describeErrors(err)
		}
	}
	if strings.HasSuffix(strings.ToLower(name), "_test.rego") {
		s.tests[name] = module
	} else {
		s.modules[name] = module
		fmt.Fprintf(s.digest, "module %q\n", text)
	}
	return nil
}

// Add adds a Rego file, a JSON or YAML data file, a folder or a bundle archive.
// In a folder or archive, as in any OPA bundle, the data files are those named
// data.json or data.yaml, and their folder gives their place under data.
func (s *Sources) Add(location string) error {
	if info, err := os.Stat(location); err == nil && info.IsDir() {
		count, err := s.addFolder(location, nil)
		return cmp.Or(err, requireFiles(location, count))
	}
	raw, err := textfile.ReadRaw(location)
	switch extension := strings.ToLower(filepath.Ext(location)); {
	case err != nil:
		return err
	case bytes.HasPrefix(raw, []byte("\x1f\x8b")):
		count, err := s.addArchive(location, raw)
		return cmp.Or(err, requireFiles(location, count))
	case slices.Contains([]string{".rego", ".json", ".yaml", ".yml"}, extension):
		return s.addFile(location, nil, raw)
	}
	return fmt.Errorf("%s: not a .rego file, a JSON or YAML data file, a folder or a .tar.gz bundle", location)
}

func requireFiles(location string, count int) error {
	if count == 0 {
		return fmt.Errorf("%s: it holds no .rego, data.json or data.yaml file", location)
	}
	return nil
}

func inBundle(name string) bool {
	return IsRego(name) || name == "data.json" || name == "data.yaml" || name == "data.yml"
}

// IsRego reports whether a file is named as a Rego module.
func IsRego(name string) bool { return strings.EqualFold(filepath.Ext(name), ".rego") }

// isHidden covers editors' files and the ..data folders of a Kubernetes volume.
func isHidden(name string) bool { return strings.HasPrefix(name, ".") }

func (s *Sources) addFolder(dir string, place []string) (count int, err error) {
	if len(place) > maxFolderDepth {
		return 0, fmt.Errorf("%s: folders nest deeper than the limit of %d; does a link lead back up?", dir, maxFolderDepth)
	}
	entries, err := os.ReadDir(dir)
	errs := []error{err}
	for _, entry := range entries {
		name := filepath.Join(dir, entry.Name())
		switch info, err := os.Stat(name); {
		case isHidden(entry.Name()):
		case err == nil && info.IsDir():
			added, err := s.addFolder(name, append(slices.Clone(place), entry.Name()))
			if count += added; err != nil {
				return count, errors.Join(append(errs, err)...)
			}
		case inBundle(entry.Name()):
			raw, err := textfile.ReadRaw(name)
			if err == nil {
				err = s.addFile(name, place, raw)
			}
			count, errs = count+1, append(errs, err)
		}
	}
	return count, errors.Join(errs...)
}

func (s *Sources) addFile(name string, place []string, raw []byte) error {
	if IsRego(name) {
		text, err := textfile.Decode(name, raw)
		if err != nil {
			return err
		}
		return s.AddModule(name, string(text))
	}
	documents, err := textfile.Parse(name, raw)
	if err != nil {
		return err
	}
	for _, document := range documents {
		encoded, err := textfile.JSON(document)
		var value any
		if err == nil {
			err = util.UnmarshalJSON(encoded, &value)
		}
		if err == nil {
			err = addData(s.data, place, value)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		fmt.Fprintf(s.digest, "data %q %s\n", place, encoded)
	}
	return nil
}

func addData(data map[string]any, place []string, value any) error {
	if _, err := ast.InterfaceToValue(value); err != nil {
		return err // The store would panic on a number that Rego cannot hold.
	}
	for _, name := range slices.Backward(place) {
		value = map[string]any{name: value}
	}
	object, isObject := value.(map[string]any)
	if !isObject {
		return errors.New("data at the top must be an object; put the value under a key")
	}
	return merge(data, object, "data")
}

func merge(into, from map[string]any, where string) error {
	for key, value := range from {
		existing, taken := into[key]
		left, leftIsObject := existing.(map[string]any)
		right, rightIsObject := value.(map[string]any)
		if !taken {
			into[key] = value
		} else if !leftIsObject || !rightIsObject {
			return fmt.Errorf("another file also sets %s.%s; keep one", where, key)
		} else if err := merge(left, right, where+"."+key); err != nil {
			return err
		}
	}
	return nil
}
