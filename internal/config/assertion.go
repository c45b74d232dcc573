package config

import (
	"cmp"
	"path/filepath"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Assertions is how keyway signs what it tells a backend about the caller.
type Assertions struct {
	Position textfile.Position `json:"-"`
	// The `iss` claim. Default: `keyway`.
	Issuer string `json:"issuer"`
	// How long an assertion is valid, from `10s` to `5m`. Default: `5m`.
	Lifetime Duration `json:"lifetime"`
	// P-256 private keys, used for nothing else. The first signs and all are published. Default: a key that keyway makes under `state_dir`.
	SigningKeyFiles []Path `json:"signing_key_files"`
	// KeyFolder holds the keys that keyway makes. It is empty if the configuration names keys.
	KeyFolder Path `json:"-"`
}

// ServiceAssertion asks for a signed JWT in `X-Keyway-Assertion`.
type ServiceAssertion struct {
	// The `aud` claim, which the backend must check. Default: the service's name.
	Audience string `json:"audience"`
	// Gateways at which keyway also decides, each as Envoy's `source.principal` names it. A request from one is authenticated only by the assertion, for this audience, that keyway signed there. From any other peer an assertion is ignored. Default: none.
	AcceptFrom []string `json:"accept_from"`
}

const shortestAssertion, longestAssertion = 10 * time.Second, 5 * time.Minute

// completeAssertions leaves the section nil only if no service needs it.
func (c *Config) completeAssertions() error {
	if c.Assertions == nil && !slices.ContainsFunc(c.Services, func(s Service) bool { return s.Assertion != nil }) {
		return nil
	}
	for _, s := range c.Services {
		if s.Assertion != nil && slices.Contains(s.Assertion.AcceptFrom, "") {
			return s.Position.Errorf("assertion.accept_from of service %q has an empty item; name a gateway, such as by its SPIFFE ID", s.Name)
		}
	}
	c.Assertions = cmp.Or(c.Assertions, &Assertions{})
	return c.Assertions.complete(c.StateDir)
}

// TokenKeyFiles lists the files that the configuration names for signing keyway's own tokens.
func (c *Config) TokenKeyFiles() []Path {
	if c.API == nil {
		return nil
	}
	return c.API.SigningKeyFiles
}

func (a *Assertions) complete(stateDir OutputPath) error {
	a.Issuer = cmp.Or(a.Issuer, "keyway")
	a.Lifetime.setDefault(longestAssertion)
	if len(a.SigningKeyFiles) == 0 {
		a.KeyFolder = Path(filepath.Join(string(stateDir), "assertion-keys"))
	}
	if a.Lifetime.Duration < shortestAssertion || a.Lifetime.Duration > longestAssertion {
		return a.Position.Errorf("assertions.lifetime is %s, but must be from 10s to 5m, since an assertion cannot be revoked", a.Lifetime)
	}
	return nil
}
