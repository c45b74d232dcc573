package directory

import (
	"regexp"
	"strings"

	"github.com/keyway/keyway/mapping"
)

// The first release printed rare attributes of a name, such as INN, as OID=#HEX.
// The providers that it stored for such issuers have the id of that spelling.

// dottedAttribute finds an attribute whose type is written as an OID.
var dottedAttribute = regexp.MustCompile(`\d\.\d+\s*=`)

// ProviderOfIssuer finds the identity provider of the issuer that gives this id,
// also if it was stored under the id that the issuer gave before.
func (s *Snapshot) ProviderOfIssuer(id string) (Provider, bool) {
	if provider, found := s.Provider(id); found {
		return provider, true
	}
	return s.formerProvider(id)
}

// formerProvider is apart because its loop allocates, even where it is not reached.
func (s *Snapshot) formerProvider(id string) (Provider, bool) {
	for provider := range s.Providers() {
		if strings.Contains(provider.Issuer, "#") && mapping.ProviderID(provider.Issuer) == id {
			return provider, true
		}
	}
	return Provider{}, false
}
