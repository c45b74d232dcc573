package decision

import (
	"context"

	"github.com/keyway/keyway/internal/config"
)

// tokenVerifier holds the verifiers of the configured token issuers.
type tokenVerifier struct{}

func newTokenVerifier(*config.Config) (*tokenVerifier, error) { return &tokenVerifier{}, nil }

// byToken authenticates by the request's token, and reports whether it had one that the route looks at.
func (p *pass) byToken(context.Context) (bool, error) { return false, nil }

// challenge is the WWW-Authenticate header of a 401 that has none of its own.
func (p *pass) challenge() string { return "" }
