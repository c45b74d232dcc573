package config

import (
	"github.com/keyway/keyway/internal/format/textfile"
)

// MetadataSource is a namespace of Envoy's dynamic metadata that holds a verified identity.
type MetadataSource struct {
	Position textfile.Position `json:"-"`
	// The namespace, such as `envoy.filters.http.jwt_authn`. Envoy must list it in `metadata_context_namespaces`.
	Namespace string `json:"namespace"`
	// The field of the namespace that holds the attributes, such as `jwt_authn`'s `payload_in_metadata`. Default: the namespace itself.
	Key string `json:"key"`
	// The attribute that names the issuer, such as `iss`. Nested fields are joined with dots. Its SHA-256 is the identity provider's id.
	IssuerAttribute string `json:"issuer_attribute"`
	// The issuers that are believed, compared exactly.
	TrustedIssuers []string `json:"trusted_issuers"`
	// The identity provider's protocol that picks the mapping, such as `openid` or `kerberos`.
	Protocol string `json:"protocol"`
}

func (m *MetadataSource) complete() error {
	if m.Namespace == "" || m.IssuerAttribute == "" || m.Protocol == "" || len(m.TrustedIssuers) == 0 {
		return m.Position.Errorf("a metadata source needs namespace, issuer_attribute, trusted_issuers and protocol")
	}
	return nil
}

// AdminProject names Keystone's admin project. The zero value names none.
type AdminProject struct {
	Position textfile.Position `json:"-"`
	// The project's name.
	Name string `json:"name"`
	// The name of the project's domain.
	DomainName string `json:"domain_name"`
}

func (a *AdminProject) complete() error {
	if (a.Name == "") != (a.DomainName == "") {
		return a.Position.Errorf("admin_project needs both name and domain_name")
	}
	return nil
}
