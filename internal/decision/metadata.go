package decision

import (
	"slices"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/mapping"
)

// boundTo is the claim by which a JWT is bound to a certificate (RFC 8705, section 3.1).
const boundTo = "cnf.x5t#S256"

// byMetadata authenticates by what an earlier Envoy filter verified, and
// reports whether any source held something.
func (p *pass) byMetadata() (bool, error) {
	if !p.endpoint.accepts(config.ByMetadata) {
		return false, nil
	}
	for i := range p.metadata {
		source := &p.metadata[i]
		fields := p.request.Metadata(source.Namespace)
		if source.Key != "" {
			fields = fields.GetFields()[source.Key].GetStructValue()
		}
		if len(fields.GetFields()) > 0 {
			_, confirmed := fields.GetFields()["cnf"]
			return true, p.byAttributes(source, authn.FromClaims(fields.AsMap()), confirmed)
		}
	}
	return false, nil
}

func (p *pass) byAttributes(source *config.MetadataSource, attributes mapping.Attributes, bound bool) error {
	p.stage = metadataStage
	issuers := attributes[source.IssuerAttribute]
	switch {
	case len(issuers) != 1:
		return reason.UntrustedMetadata.Deny("the metadata in %s has %d values for the issuer_attribute %q, and needs one; its attributes are %q",
			source.Namespace, len(issuers), source.IssuerAttribute, keys(attributes))
	case !slices.Contains(source.TrustedIssuers, issuers[0]):
		closest, _ := suggest.Closest(issuers[0], source.TrustedIssuers)
		return reason.UntrustedMetadata.Deny("issuer %q is not in the trusted_issuers of %s; the closest is %q", issuers[0], source.Namespace, closest)
	}
	if err := p.checkMetadataBinding(attributes[boundTo], bound); err != nil {
		return err
	}
	p.claimant = &authn.Claimant{Issuer: issuers[0], ProviderID: mapping.ProviderID(issuers[0]), Protocol: source.Protocol, Attributes: func() mapping.Attributes { return attributes }}
	p.stage = rolesStage
	scope, err := p.scope()
	if err != nil {
		return err
	}
	g := p.grant(scope, config.ByMetadata, nil)
	p.stage, p.session = g.stage, g.session
	return g.err
}

// checkMetadataBinding holds a JWT to its certificate, which Envoy's jwt_authn does not.
func (p *pass) checkMetadataBinding(thumbprints []string, bound bool) error {
	switch {
	case !bound && p.endpoint.requireBound:
		return reason.UntrustedMetadata.Deny("require_bound_tokens is set, but the metadata has no %s", boundTo)
	case !bound:
		return nil
	case len(thumbprints) != 1 || p.peer == nil || p.peer.certificate.Thumbprints().Confirm(thumbprints[0]) != nil:
		return reason.UntrustedMetadata.Deny("the metadata's cnf binds it to a key, and the request does not carry the certificate that %s names", boundTo)
	}
	return p.peer.verifyHolder(p.trust, p.now)
}
