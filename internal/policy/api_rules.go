package policy

import (
	"embed"
	"io/fs"

	"github.com/keyway/keyway/internal/config"
)

// apiDefaults are keyway's own access rules: an oslo policy, a file for each area.
//
//go:embed api_rules/*.yaml
var apiDefaults embed.FS

// LoadAPIRules compiles keyway's own access rules with the overrides of an api section, which may be nil.
func LoadAPIRules(settings *config.API) (*Set, error) {
	files, err := fs.Glob(apiDefaults, "api_rules/*.yaml")
	if err != nil {
		return nil, err
	}
	var all []byte
	for _, file := range files {
		text, err := apiDefaults.ReadFile(file)
		if err != nil {
			return nil, err
		}
		all = append(all, text...)
	}
	var overrides config.Policy
	if settings != nil {
		overrides = settings.Policy
	}
	return LoadWithDefaults(all, overrides)
}
