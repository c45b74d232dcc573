// Package apipolicy holds keyway's own access rules: an oslo policy, one file of
// defaults for each area, that api.policy overrides.
package apipolicy

import (
	"embed"
	"io/fs"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
)

//go:embed defaults/*.yaml
var defaults embed.FS

// Load compiles the defaults with the overrides of an api section, which may be nil.
func Load(settings *config.API) (*policy.Set, error) {
	files, err := fs.Glob(defaults, "defaults/*.yaml")
	if err != nil {
		return nil, err
	}
	var all []byte
	for _, file := range files {
		text, err := defaults.ReadFile(file)
		if err != nil {
			return nil, err
		}
		all = append(all, text...)
	}
	var overrides config.Policy
	if settings != nil {
		overrides = settings.Policy
	}
	return policy.LoadWithDefaults(all, overrides)
}
