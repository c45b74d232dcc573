package token

import (
	"reflect"

	"github.com/keyway/keyway/internal/base/outbound"
)

// Succeed has v, before its first use, take over from the verifier of the last
// configuration. An issuer whose settings and files are unchanged keeps its keys
// and answers. The others are asked about every token again, as a renewal.
func (v *Verifier) Succeed(previous *Verifier) {
	v.onceValid = previous.onceValid
	for i, issuer := range v.issuers {
		for _, old := range previous.issuers {
			if sameIssuer(issuer.Issuer, old.Issuer) {
				v.issuers[i] = old
			}
		}
	}
}

// sameIssuer is false for the issuers that need no network, which have nothing worth keeping.
func sameIssuer(a, b Issuer) bool {
	switch a := a.(type) {
	case *jwksIssuer:
		b, ok := b.(*jwksIssuer)
		return ok && a.sameAs(b.oauthServer)
	case *introspector:
		b, ok := b.(*introspector)
		return ok && a.sameAs(b.oauthServer) && a.secret == b.secret
	case *keystoneIssuer:
		b, ok := b.(*keystoneIssuer)
		return ok && a.sameAs(b)
	}
	return false
}

func (s *oauthServer) sameAs(other *oauthServer) bool {
	settings, admin := *s.settings, s.adminProject
	settings.Position, admin.Position = other.settings.Position, other.adminProject.Position
	return reflect.DeepEqual(&settings, other.settings) && admin == other.adminProject && outbound.SameTLS(s.tls, other.tls)
}

func (k *keystoneIssuer) sameAs(other *keystoneIssuer) bool {
	settings := *k.settings
	settings.Position = other.settings.Position
	return reflect.DeepEqual(&settings, other.settings) && k.client.SameLogin(other.client)
}
