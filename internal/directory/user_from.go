package directory

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// userFields gives the attribute behind each short name that user_from takes.
var userFields = map[string]string{
	"CN": "SSL_CLIENT_S_DN_CN", "UID": "SSL_CLIENT_S_DN_UID", "emailAddress": "SSL_CLIENT_S_DN_Email", "serialNumber": "SSL_CLIENT_S_DN_SerialNumber",
	"san_email": "SSL_CLIENT_SAN_Email_0", "san_dns": "SSL_CLIENT_SAN_DNS_0", "san_uri": "SSL_CLIENT_SAN_URI_0", "san_upn": "SSL_CLIENT_SAN_OTHER_msUPN_0",
	"spiffe_id": "SPIFFE_ID",
}

func (r *fileReader) putUserFrom(p *providerItem, providerID string) {
	compiled, protocols, err := p.compileUserFrom(providerID)
	if err != nil {
		r.mistakes.add(p.At, "identity provider: %w", err)
		return
	}
	r.put(p.origin, compiled)
	p.Protocols = protocols
}

// compileUserFrom returns the mapping that a provider's user_from stands for, and its protocols with that added.
func (p providerItem) compileUserFrom(providerID string) (Mapping, map[string]string, error) {
	const protocol = "x509"
	if p.Protocols[protocol] != "" {
		return Mapping{}, nil, errors.New("user_from takes the place of protocols.x509; keep one")
	}
	attribute := p.UserFrom
	for name, known := range userFields {
		if strings.EqualFold(name, attribute) {
			attribute = known
		}
	}
	if !strings.HasPrefix(attribute, "SSL_CLIENT_") && !strings.HasPrefix(attribute, "SPIFFE_") {
		return Mapping{}, nil, fmt.Errorf("user_from is %q; write one of %s, or an attribute that `keyway cert show` prints",
			p.UserFrom, strings.Join(slices.Sorted(maps.Keys(userFields)), ", "))
	}
	quote := func(text string) []byte {
		quoted, _ := json.Marshal(text) // A string always marshals.
		return quoted
	}
	user := `"id":"{0}"`
	if p.DomainID != "" {
		user = fmt.Sprintf(`"name":"{0}","domain":{"id":%s}`, quote(strings.NewReplacer("{", "{{", "}", "}}").Replace(p.DomainID)))
	}
	compiled := Mapping{
		ID:    fmt.Sprintf("user-from-%.54s", providerID),
		Rules: fmt.Appendf(nil, `[{"remote":[{"type":%s}],"local":[{"user":{%s,"type":"local"}}]}]`, quote(attribute), user),
	}
	protocols := map[string]string{protocol: compiled.ID}
	maps.Copy(protocols, p.Protocols)
	return compiled, protocols, nil
}
