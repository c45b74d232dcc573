package policy

import (
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/policy/bundle"
)

// Bundle is one of policy.bundles, as it was loaded.
type Bundle struct {
	config.Bundle
	Revision string
}

// Bundles lists the policy's bundles, in the configuration's order.
func (s *Set) Bundles() []Bundle { return s.bundles }

// readBundles adds the bundles' Rego and data to the sources, and their oslo rules to files.
func (s *Set) readBundles(files *oslo.Files) error {
	var errs []error
	for _, settings := range s.settings.Bundles {
		opened, warnings, err := bundle.Open(settings)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		settings.Archive = nil
		s.bundles, s.warnings = append(s.bundles, Bundle{settings, opened.Revision}), append(s.warnings, warnings...)
		hasRules, err := takeOsloFiles(opened, files)
		if !hasRules && opened.IsEmpty() {
			err = fmt.Errorf("%s: it holds no Rego, data or oslo file", opened.Name)
		}
		errs = append(errs, err, s.sources.AddBundle(opened))
	}
	return errors.Join(errs...)
}

// takeOsloFiles finds a bundle's oslo rules. Since opa build packs only Rego and data,
// they may also be the data under oslo, where their translation will be.
func takeOsloFiles(opened *opa.Bundle, files *oslo.Files) (found bool, err error) {
	var policies, overrides []oslo.File
	if rules, isData := opened.Data[oslo.Package]; isData {
		text, err := json.MarshalIndent(rules, "", " ")
		if err != nil {
			return true, err
		}
		policies = append(policies, oslo.File{Name: opened.Name + "/" + oslo.Package, Content: text})
		delete(opened.Data, oslo.Package)
	}
	for _, other := range opened.Others {
		switch file := (oslo.File{Name: opened.Name + "/" + other.Path, Content: other.Content}); {
		case slices.Contains([]string{"policy.yaml", "policy.yml", "policy.json"}, other.Path):
			policies = append(policies, file)
		case path.Dir(other.Path) == "policy.d":
			overrides = append(overrides, file)
		case other.Path == "defaults.yaml" && files.Defaults != "":
			return true, fmt.Errorf("%s: policy.defaults is set as well; keep one", file.Name)
		case other.Path == "defaults.yaml":
			files.PackedDefaults, found = &file, true
		}
	}
	if !found && len(policies)+len(overrides) == 0 {
		return false, nil
	}
	files.Packed = slices.Concat(files.Packed, policies, overrides)
	return true, opened.CheckRoot("its oslo policy", oslo.Package)
}
