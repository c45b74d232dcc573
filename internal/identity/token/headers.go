package token

import (
	"fmt"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
)

// Presented holds the tokens of a request. They share the request's memory.
type Presented struct {
	user, service string
	// bearer is true if Authorization carried the user's token, even an empty one.
	bearer bool
}

// Any reports whether the request has a token at all.
func (p Presented) Any() bool { return p.user != "" || p.service != "" || p.bearer }

// FromHeaders finds the tokens among headers with lower-case names. Other
// schemes of Authorization are left alone.
func FromHeaders(headers []extauthz.Header) (Presented, error) {
	var p Presented
	for i := range headers {
		agrees := true
		switch header := &headers[i]; header.Name {
		case "authorization":
			agrees = p.addAuthorization(header.Value)
		case "x-auth-token", "x-storage-token":
			agrees = addAll(&p.user, header.Value)
		case "x-service-token":
			agrees = addAll(&p.service, header.Value)
		}
		if !agrees {
			denial := reason.AmbiguousToken.Deny("%s holds a credential other than a token that the request already has; send one", headers[i].Name)
			denial.Challenge = `Bearer error="invalid_request"`
			return Presented{}, denial
		}
	}
	return p, nil
}

// addAuthorization reads a header that a proxy may have joined from several.
func (p *Presented) addAuthorization(value string) bool {
	const scheme = "bearer"
	bearers, others := 0, 0
	for credentials := range strings.SplitSeq(value, ",") {
		credentials = strings.TrimSpace(credentials)
		if len(credentials) < len(scheme) || !strings.EqualFold(credentials[:len(scheme)], scheme) ||
			len(credentials) > len(scheme) && credentials[len(scheme)] > ' ' {
			others++
			continue
		}
		p.bearer = true
		bearers++
		if !add(&p.user, credentials[len(scheme):]) {
			return false
		}
	}
	return bearers == 0 || others == 0
}

func addAll(slot *string, joined string) bool {
	for token := range strings.SplitSeq(joined, ",") {
		if !add(slot, token) {
			return false
		}
	}
	return true
}

func add(slot *string, token string) bool {
	token = strings.TrimSpace(token)
	if *slot == "" {
		*slot = token
	}
	return token == "" || token == *slot
}

// challenges are the WWW-Authenticate headers of a 401. Each offers both
// schemes, with the one that the client used first.
type challenges struct{ missing, badBearer, badKeystone string }

func newChallenges(keystoneURI string) challenges {
	const missing, invalid = `Bearer realm="keyway"`, `Bearer error="invalid_token"`
	if keystoneURI == "" {
		return challenges{missing, invalid, invalid}
	}
	keystone := fmt.Sprintf("Keystone uri=%q", keystoneURI)
	return challenges{keystone + ", " + missing, invalid + ", " + keystone, keystone + ", " + invalid}
}

func (c *challenges) refusing(p Presented) string {
	if p.bearer {
		return c.badBearer
	}
	return c.badKeystone
}
