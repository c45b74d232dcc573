package api

import "net/http"

const (
	tokenPath      = "/v3/OS-OAUTH2/token"
	revocationPath = "/v3/OS-OAUTH2/revoke"
	introspectPath = "/v3/auth/OS-OAUTH2/introspect"
	keysPath       = "/.well-known/jwks.json"
	metadataPath   = "/.well-known/oauth-authorization-server"
)

// mountDiscovery serves what anyone may read. None of it needs the store.
func (a *api) mountDiscovery() {
	a.handle("/{$}", methods{http.MethodGet: a.listVersions})
	for _, path := range []string{"/v3", "/v3/{$}"} {
		a.handle(path, methods{http.MethodGet: func(c *call) error { return reply(c, http.StatusOK, map[string]version{"version": a.version()}) }})
	}
	a.handle(keysPath, methods{http.MethodGet: func(c *call) error { return reply(c, http.StatusOK, a.Tokens.Own().Keys()) }})
	a.handle(metadataPath, methods{http.MethodGet: a.showMetadata})
	if prefix := a.pathPrefix(); prefix != "" {
		a.handle(metadataPath+prefix, methods{http.MethodGet: a.showMetadata}) // RFC 8414 section 3.1
	}
}

type version struct {
	ID         string              `json:"id"`
	Status     string              `json:"status"`
	Updated    string              `json:"updated"`
	Links      []map[string]string `json:"links"`
	MediaTypes []map[string]string `json:"media-types"`
}

func (a *api) version() version {
	return version{
		ID: "v3.14", Status: "stable", Updated: "2020-04-07T00:00:00Z",
		Links:      []map[string]string{{"rel": "self", "href": a.url + "/v3/"}},
		MediaTypes: []map[string]string{{"base": "application/json", "type": "application/vnd.openstack.identity-v3+json"}},
	}
}

func (a *api) listVersions(c *call) error {
	c.writer.Header().Set("Location", a.url+"/v3/")
	return reply(c, http.StatusMultipleChoices, map[string]map[string][]version{"versions": {"values": {a.version()}}})
}

// showMetadata follows RFC 8414, and RFC 8705 section 3.3.
func (a *api) showMetadata(c *call) error {
	byCertificate := []string{"tls_client_auth"}
	return reply(c, http.StatusOK, struct {
		Issuer               string   `json:"issuer"`
		Keys                 string   `json:"jwks_uri"`
		Token                string   `json:"token_endpoint"`
		TokenMethods         []string `json:"token_endpoint_auth_methods_supported"`
		Introspection        string   `json:"introspection_endpoint"`
		IntrospectionMethods []string `json:"introspection_endpoint_auth_methods_supported"`
		Revocation           string   `json:"revocation_endpoint"`
		RevocationMethods    []string `json:"revocation_endpoint_auth_methods_supported"`
		GrantTypes           []string `json:"grant_types_supported"`
		ResponseTypes        []string `json:"response_types_supported"`
		Bound                bool     `json:"tls_client_certificate_bound_access_tokens"`
	}{
		a.url, a.url + keysPath, a.url + tokenPath, byCertificate, a.url + introspectPath, byCertificate, a.url + revocationPath, byCertificate,
		[]string{clientCredentials}, []string{}, true,
	})
}
