package starter

import "fmt"

// yaml writes the configuration. It does not use text/template, whose calls by
// name would make the linker keep every method of every package.
func (c *carried) yaml() []byte {
	var text []byte
	add := func(when bool, format string, values ...any) {
		if when {
			text = fmt.Appendf(text, format, values...)
		}
	}
	issuesTokens, issuers := c.oauth2Mapping != "", c.certificates.TrustedIssuers

	add(true, "# Carried over from keystone.conf. Users, roles and mappings come from\n"+
		"# `keyway keystone sync`, which logs in with OS_CLOUD or an openrc file's variables.\n"+
		"listen:\n  grpc: 127.0.0.1:9191\n  admin: 127.0.0.1:9193\n")
	add(issuesTokens, "  # api: 127.0.0.1:5000     # set this and api.tls to issue tokens\n")
	add(true, "\n# store: {url: \"redis://127.0.0.1:6379\"}     # for more than one server\n")

	add(true, "\nkeystone:\n  max_age: 15m              # callers get 503 unless `keyway keystone sync --watch` keeps running\n"+
		"  # notifications: {url: {env: KEYSTONE_TRANSPORT_URL}}     # follow revocations within seconds\n")

	add(true, "\ncertificates:               # [tokenless_auth]\n  trusted_issuers:")
	add(len(issuers) == 0, " []")
	for _, issuer := range issuers {
		add(true, "\n    - %q", issuer)
	}
	add(true, "\n  protocol: %q\n  issuer_attribute: %q\n", c.certificates.Protocol, c.certificates.IssuerAttribute)

	admin := c.adminProject
	add(admin.Name != "" && admin.DomainName != "", "\nadmin_project:              # [resource]\n  name: %q\n  domain_name: %q\n", admin.Name, admin.DomainName)

	add(issuesTokens, "\napi:                        # [oauth2] and [token]\n  url: https://localhost:5000\n  oauth2_mapping: %q\n", c.oauth2Mapping)
	add(issuesTokens && c.tokenSeconds > 0, "  token_lifetime: %ds\n", c.tokenSeconds)
	add(issuesTokens, "  # tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}\n")

	add(true, "\n# To accept Keystone's own tokens too, name a clouds.yaml entry that may validate them:\n"+
		"# tokens: {keystone: {cloud: keyway}}\n\n"+
		"services:\n"+
		"  # Like auth_token, this authenticates and leaves policy to the service.\n"+
		"  # `keyway policy routes` drafts the routes that enforce it here as well.\n"+
		"  - name: openstack\n    authenticate_only: true\n")
	return text
}
