package opa

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/bundle"
	"github.com/open-policy-agent/opa/v1/tester"
	"github.com/open-policy-agent/opa/v1/util"
)

// Bundle is an archive in OPA's bundle format, with its signature checked and its manifest read.
type Bundle struct {
	// Name stands for the archive in messages.
	Name string
	// Revision is the manifest's, or "".
	Revision string
	// Signed says that it has a signature, whether or not one was asked for.
	Signed bool
	// Data is what its data files come to.
	Data map[string]any
	// Others are its files that OPA has no use for, by path.
	Others []File

	roots   []string
	modules []File
}

// ReadBundle unpacks a bundle, and refuses it unless one of the signers signed all of it.
func ReadBundle(name string, archive []byte, signers Signers) (*Bundle, error) {
	files, err := unpack(name, archive, func(file File) bool { return !file.isLitter() && (!file.isHidden() || isRead(file)) })
	if err != nil {
		return nil, err
	}
	if len(signers.Keys) > 0 {
		if err := signers.verify(files); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	slices.SortFunc(files, func(a, b File) int { return strings.Compare(a.Path, b.Path) })
	b := &Bundle{Name: name, Data: map[string]any{}}
	for i, file := range files {
		if i > 0 && files[i-1].Path == file.Path {
			err = errors.New("the archive holds it twice")
		} else {
			err = b.add(file)
		}
		if err != nil {
			return nil, fmt.Errorf("%s/%s: %w", name, file.Path, err)
		}
	}
	if b.roots == nil {
		b.roots = []string{""}
	}
	return b, nil
}

// isLitter reports whether macOS or a Kubernetes volume put the file beside the real one. Other
// hidden files count, as in OPA: opa build keeps the path that it was given, such as .policy/deny.rego.
func (f File) isLitter() bool {
	return slices.ContainsFunc(f.steps(), func(step string) bool { return strings.HasPrefix(step, "._") || strings.HasPrefix(step, "..") })
}

func isRead(file File) bool {
	return inBundle(path.Base(file.Path)) || path.Base(file.Path) == bundle.ManifestExt
}

// add parses data and the manifest as OPA does, since the signature covers what that
// parser makes of them. Another might find more, such as a second YAML document.
func (b *Bundle) add(file File) error {
	switch base, steps := path.Base(file.Path), file.steps(); {
	case file.Path == signaturesFile:
		b.Signed = true
	case base == bundle.ManifestExt:
		return b.readManifest(file.Content)
	case base == bundle.ManifestProtoExt, base == "patch.json", base == bundle.WasmFile, base == bundle.PlanFile:
		return errors.New("keyway takes whole bundles of Rego source with a JSON manifest, as opa build makes by default")
	case file.isLitter():
	case IsRego(base):
		b.modules = append(b.modules, file)
	case inBundle(base):
		var value any
		if err := util.Unmarshal(file.Content, &value); err != nil {
			return err
		}
		return addData(b.Data, steps[:len(steps)-1], value)
	case !file.isHidden():
		b.Others = append(b.Others, file)
	}
	return nil
}

func (b *Bundle) readManifest(content []byte) error {
	if b.roots != nil {
		return errors.New("the bundle has another manifest; keep one")
	}
	// Through a map, so that of a repeated key only the value that was signed is left.
	var signed map[string]any
	var manifest bundle.Manifest
	if err := util.Unmarshal(content, &signed); err != nil {
		return err
	} else if err := util.UnmarshalJSON(util.MustMarshalJSON(signed), &manifest); err != nil {
		return err
	}
	manifest.Init()
	b.Revision, b.roots = manifest.Revision, []string{}
	for _, root := range *manifest.Roots {
		b.roots = append(b.roots, strings.Trim(root, "/"))
	}
	return nil
}

// IsEmpty reports whether the bundle has neither Rego nor data.
func (b *Bundle) IsEmpty() bool { return len(b.modules)+len(b.Data) == 0 }

// CheckRoot refuses a path under data, such as a/b, that the manifest does not claim.
func (b *Bundle) CheckRoot(what, place string) error {
	if bundle.RootPathsContain(b.roots, place) {
		return nil
	}
	return fmt.Errorf("%s: %s lies outside the manifest's roots %q; move it, or add %q to them", b.Name, what, b.roots, place)
}

func (b *Bundle) checkDataRoots(place string, value any) error {
	members, isObject := value.(map[string]any)
	leadsToRoot := place == "" || slices.ContainsFunc(b.roots, func(root string) bool { return strings.HasPrefix(root, place+"/") })
	if err := b.CheckRoot("the data at "+place, place); err == nil || !isObject || !leadsToRoot {
		return err
	}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		if err := b.checkDataRoots(strings.TrimPrefix(place+"/"+placeStep(key), "/"), members[key]); err != nil {
			return err
		}
	}
	return nil
}

// placeStep keeps a key with a slash in it, or an empty one, from passing for a path.
func placeStep(key string) string {
	if key == "" {
		return `""`
	}
	return strings.ReplaceAll(key, "/", "%2F")
}

// AddBundle adds a bundle's modules and data. As in OPA, all must lie within the
// roots of its manifest, and no two bundles may claim the same.
func (s *Sources) AddBundle(b *Bundle) error {
	errs := []error{b.checkDataRoots("", b.Data)}
	for _, other := range s.bundles {
		for _, root := range b.roots {
			if slices.ContainsFunc(other.roots, func(claimed string) bool { return bundle.RootPathsOverlap(root, claimed) }) {
				return fmt.Errorf("%s: its root %q overlaps the roots %q of %s; give each bundle a manifest with roots of its own", b.Name, root, other.roots, other.Name)
			}
		}
	}
	s.bundles = append(s.bundles, &Bundle{Name: b.Name, roots: b.roots})
	for _, file := range b.modules {
		name := b.Name + "/" + file.Path
		errs = append(errs, s.addFile(name, nil, file.Content))
		// OPA loads every module of a bundle, so ab_test.rego may hold a rule that denies.
		if withTests := s.tests[name]; withTests != nil {
			module := withTests.Copy()
			if module.Rules = slices.DeleteFunc(module.Rules, isTest); len(module.Rules) > 0 {
				s.modules[name] = module
				fmt.Fprintf(s.digest, "module %q\n", file.Content)
			}
		}
		if module := s.modules[name]; module != nil {
			var steps []string
			for _, step := range module.Package.Path[1:] {
				key, _ := step.Value.(ast.String)
				steps = append(steps, placeStep(string(key)))
			}
			errs = append(errs, b.CheckRoot("the package of "+file.Path, strings.Join(steps, "/")))
		}
	}
	if err := addData(s.data, nil, b.Data); err != nil {
		errs = append(errs, fmt.Errorf("%s: %w", b.Name, err))
	}
	fmt.Fprintf(s.digest, "data %s\n", util.MustMarshalJSON(b.Data))
	return errors.Join(errs...)
}

func isTest(rule *ast.Rule) bool {
	return slices.ContainsFunc(rule.Head.Ref(), func(step *ast.Term) bool {
		name := strings.Trim(step.String(), `"`)
		return strings.HasPrefix(name, tester.TestPrefix) || strings.HasPrefix(name, tester.SkipTestPrefix)
	})
}
