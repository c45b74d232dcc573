package assertion

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/keyway/keyway/tokenbind"
)

// Verifier checks the assertions of one issuer.
type Verifier struct {
	Issuer string
	// Keys come from tokenbind.ParseKeySet, given [Signer.JWKS] or a saved copy.
	Keys *tokenbind.KeySet
}

// Verify returns what an authentic assertion for this audience says, if it is
// valid at now. Its errors wrap tokenbind's, and never quote the assertion.
func (v Verifier) Verify(text, audience string, now time.Time) (Statement, error) {
	checked, err := tokenbind.Verifier{
		Issuer: v.Issuer, Audiences: []string{audience}, Keys: v.Keys, Algorithms: []string{"ES256"}, Types: []string{Type},
	}.Inspect(text, now)
	if err != nil {
		return Statement{}, err
	}
	var said struct {
		caller
		Bound bool `json:"token_bound"`
	}
	if json.Unmarshal(checked.JSON, &said) != nil || said.UserID == "" {
		return Statement{}, errors.New("the assertion lacks keyway's claims")
	}
	return Statement{Audience: audience, Identity: said.identity(), Thumbprint: checked.Thumbprint, Bound: said.Bound, Until: checked.ExpiresAt}, nil
}
