package decision

import (
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/assertion"
)

// assertions is the zero value in a configuration that signs none.
type assertions struct {
	*assertion.Signer
	reader   *assertionReader
	warnings []string
}

func newAssertions(settings *config.Config) (a assertions, err error) {
	if settings.Assertions == nil {
		return a, nil
	}
	if settings.Store.URL.IsSet() && settings.Assertions.KeyFolder != "" {
		a.warnings = []string{"the key for assertions is under state_dir, so servers that do not share that folder sign with different keys; set assertions.signing_key_files"}
	}
	a.Signer, err = assertion.NewSigner(settings.Assertions, settings.TokenKeyFiles(), settings.Limits.CachedCallers)
	a.reader = newAssertionReader(settings, a.Signer)
	return a, err
}

// Assertions returns the signer of assertions, or nil if the configuration has none.
func (e *Engine) Assertions() *assertion.Signer { return e.assertions.Signer }
