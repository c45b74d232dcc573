package config_test

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

// mistakesIn describes a table whose entries each go at the %s of a configuration. The sound text must load there.
func mistakesIn(subject, frame, sound string, entries ...TableEntry) bool {
	return DescribeTable(subject+" is refused with", func(text, complaint string) {
		loaded(fmt.Sprintf(frame, sound))
		Expect(load(fmt.Sprintf(frame, text))).Error().To(MatchError(And(HavePrefix(in("keyway.yaml")+":"), ContainSubstring(complaint))))
	}, entries)
}

var _ = mistakesIn("a configuration", "%s", "services: []",
	Entry(nil, "servces: []", `"services"`),
	Entry(nil, "services: [{name: a}, {name: a}]", "is also named"),
	Entry(nil, "services: [{hosts: a}]", "needs a name"),
	Entry(nil, "listen: {grpc: ':70000'}", "HOST:PORT"),
	Entry(nil, "listen: {http: '127.0.0.1:9191'}", "give each its own port"),
	Entry(nil, "listen: {api: ':5000'}", "an api section"),
	Entry(nil, "listen: {tls: }", "tls"),
	Entry(nil, "admin_project: {name: admin}", "both name and domain_name"),
	Entry(nil, "metadata_sources: [{namespace: n, issuer_attribute: iss, protocol: p}]", "trusted_issuers"),
	Entry(nil, "assertions: {lifetime: 6m}", "from 10s to 5m"),
	Entry(nil, "assertions: {lifetime: 9s}", "from 10s to 5m"),
	Entry(nil, "store: {password: p}", "no url"),
	Entry(nil, "store: {max_staleness: 499ms}", "at least 500ms"),
	Entry(nil, "store: {max_staleness: 30}", "with its unit"),
	Entry(nil, "store: {max_staleness: 0s}", "above zero"),
	Entry(nil, "store: {url: u, prefix: 'a{b}'}", "only letters"),
	Entry(nil, "store: {url: u, replica_acks: -1}", "negative"),
	Entry(nil, "store: {url: {file: a, env: B}}", "exactly one of value, file and env"),
	Entry(nil, "telemetry: {decision_log: {sample_allowed: 10}}", "from 0 to 1"),
	Entry(nil, "telemetry: {traces: {url: 'collector:4317'}}", "the collector's address"),
	Entry(nil, "keystone: {cloud: c, username: u}", "remove either"),
	Entry(nil, "keystone: {username: u}", "need Keystone's url"),
	Entry(nil, "keystone: {url: 'https://u:p@keystone.test'}", "no user or password"),
	Entry(nil, "keystone: {cloud: c, max_delete_percent: 101}", "from 1 to 100"),
	Entry(nil, "keystone: {cloud: c, notifications: {topic: t}}", "RabbitMQ's url"),
)

var _ = mistakesIn("certificates", "certificates: {%s}", "ca_files: a, crl_urls: 'http://ca.test/crl', forwarded: {from: 10.0.0.1}",
	Entry(nil, "issuer_attribute: SSL_CLIENT_S_DN_O", "a client chooses"),
	Entry(nil, "crl_files: a", "crl_files needs ca_files"),
	Entry(nil, "crl_urls: 'http://ca.test/crl'", "crl_urls needs ca_files"),
	Entry(nil, "ca_files: a, crl_urls: a.crl", "a file goes in crl_files"),
	Entry(nil, "trust_domains: [{name: td}]", "a name and a bundle_file"),
	Entry(nil, "forwarded: {from: 10.0.0.1}", "forwarded needs ca_files"),
	Entry(nil, "ca_files: a, forwarded: {format: rfc9440}", "forwarded needs from"),
	Entry(nil, "ca_files: a, forwarded: {from: unix}", "forwarded needs from"),
	Entry(nil, "ca_files: a, forwarded: {from: 0.0.0.0/0}", "anyone claim any certificate"),
	Entry(nil, "ca_files: a, forwarded: {from: 10.0.0.1, format: url_pem}", "forwarded.header is"),
	Entry(nil, "ca_files: a, forwarded: {from: 10.0.0.1, header: X-Forwarded-Client-Cert}", "a meaning of its own"),
)

var _ = mistakesIn("a service", "services: [{name: a, %s}]", "hosts: a.test",
	Entry(nil, "hosts: []", "an empty list"),
	Entry(nil, "destinations: []", "an empty list"),
	Entry(nil, "destinations: ['']", "an empty item"),
	Entry(nil, "authentication: []", "an empty list"),
	Entry(nil, "authentication: [password]", "is not one of certificate"),
	Entry(nil, "on_unknown: allow", "is not one of deny, defer"),
	Entry(nil, "max_body_bytes: -1", "below zero"),
	Entry(nil, "scope: {system: all, domain_id: d}", "exactly one of"),
	Entry(nil, "assertion: {accept_from: ['']}", "an empty item"),
	Entry(nil, "cors: ", "cors"),
	Entry(nil, "cors: {origins: ['https://*.test']}", "list each origin"),
	Entry(nil, "cors: {origins: ['null']}", "list each origin"),
	Entry(nil, "cors: {origins: ['https://ui.test/app']}", "is not an origin"),
	Entry(nil, "cors: {expose_headers: ['a, b']}", "an item of its own"),
	Entry(nil, "policy: {env: ['AWS_*']}", "whole names"),
)

var _ = mistakesIn("a route", "services: [{name: a, routes: [{%s}]}]", "path: /, rule: r, scope: {project_name: p, project_domain_id: d}",
	Entry(nil, "rule: r", "needs a path"),
	Entry(nil, "grpc: a.B/C, method: POST, rule: r", "in place of method and path"),
	Entry(nil, "path: /, method: [], rule: r", "method is an empty list"),
	Entry(nil, "path: /, rule: r, authentication: []", "authentication is an empty list"),
	Entry(nil, "path: /", "does not say who may use it"),
	Entry(nil, "path: /, rule: []", "does not say who may use it"),
	Entry(nil, "path: /, rule: ['']", "an empty name"),
	Entry(nil, "path: /, actions: {stop: []}", "the action stop needs"),
	Entry(nil, "path: /, public: true, rule: r", "a public route has no caller"),
	Entry(nil, "path: /, public: true, require_bound_tokens: true", "a public route has no caller"),
	Entry(nil, "path: /, public: true, decision: ", "decision"),
	Entry(nil, "path: /, authenticate_only: true, decision: a/allow", "checks no policy"),
	Entry(nil, "path: /, rule: r, scope: {project_name: p}", "exactly one of"),
	Entry(nil, "path: /, rule: r, scope: {system: some}", "exactly one of"),
	Entry(nil, "path: /, rule: r, target: {project_id: {project_id}}", "put it in quotes"),
)

var _ = mistakesIn("a bundle", "services: [{name: a, policy: {bundles: [{%s}]}}]", "url: 'http://b.test/b', public_key_file: k",
	Entry(nil, "token: t", "needs a url"),
	Entry(nil, "url: 'ftp://b.test/b'", "must start with"),
	Entry(nil, "url: 'https://u:p@b.test/b'", "no user or password"),
	Entry(nil, "url: 'http://b.test/b'", "anyone on the way"),
	Entry(nil, "url: 'http://b.test/b', public_key_file: k, token: t", "anyone on the way"),
	Entry(nil, "url: b, public_key_file: ", "public_key_file"),
	Entry(nil, "url: b, signature_scope: s", "needs public_key_file"),
	Entry(nil, "url: b, username: u", "a username with a password"),
	Entry(nil, "url: b}, {url: b", "listed twice"),
)

var _ = mistakesIn("the API", "listen: {api: ':5000'}\napi: {%s}", "url: 'https://k.test', proxy_addresses: unix",
	Entry(nil, "url: k.test, proxy_addresses: unix", "the address that clients use"),
	Entry(nil, "url: 'https://k.test'", "needs tls, or proxy_addresses"),
	Entry(nil, "url: 'https://k.test', proxy_addresses: '::/0'", "anyone claim any certificate"),
	Entry(nil, "url: 'https://k.test', proxy_addresses: envoy", "not an IP address"),
	Entry(nil, "url: 'https://k.test', proxy_addresses: unix, token_lifetime: 1ms", "under a second"),
	Entry(nil, "url: 'https://k.test', proxy_addresses: unix, jwks_file: k", "only checks tokens"),
	Entry(nil, "url: 'https://k.test', proxy_addresses: unix, catalog: [{type: compute}]", "a type and endpoints"),
	Entry(nil, "url: 'https://k.test', proxy_addresses: unix, policy: {bundles: [{url: b}]}", "only a service's policy"),
)

var _ = mistakesIn("an OAuth server", "api: {url: 'https://k.test'}\ntokens: {oauth: [{%s}]}", "issuer: 'https://i.test', audiences: a",
	Entry(nil, "audiences: a", "needs its issuer"),
	Entry(nil, "issuer: 'https://i.test'", "needs audiences"),
	Entry(nil, "issuer: 'https://k.test', audiences: a", "is api.url"),
	Entry(nil, "issuer: 'http://i.test', audiences: a", "add jwks_url"),
	Entry(nil, "issuer: i, audiences: a, jwks_url: 'http://i.test/keys'", "only on loopback"),
	Entry(nil, "issuer: i, introspection_url: 'http://i.test', client_id: c", "only on loopback"),
	Entry(nil, "issuer: i, introspection_url: 'https://i.test'", "needs client_id"),
	Entry(nil, "issuer: 'https://i.test', audiences: a, client_secret: s", "are for introspection"),
	Entry(nil, "issuer: 'https://i.test', audiences: a, algorithms: [HS256]", "is not one of"),
	Entry(nil, "issuer: 'https://i.test', audiences: a}, {issuer: 'https://i.test', audiences: b", "keep one"),
	Entry(nil, "issuer: i, introspection_url: 'https://i.test', client_id: c, token_prefix: a}, "+
		"{issuer: j, introspection_url: 'https://j.test', client_id: c, token_prefix: ab", "tell them apart"),
)

var _ = mistakesIn("signed", "signed: {%s}", "ca_files: a, revocations: {file: r}",
	Entry(nil, "signer_files: s", "needs ca_files or ca_url"),
	Entry(nil, "ca_url: 'http://ca.test'", "only on loopback"),
	Entry(nil, "ca_files: a, signers_url: 'http://ca.test'", "only on loopback"),
	Entry(nil, "ca_files: a, trusted_for_all: CN=a", "add one of those"),
	Entry(nil, "ca_files: a, cert_file: c", "both cert_file and key_file"),
	Entry(nil, "ca_files: a, revocations: ", "revocations"),
	Entry(nil, "ca_files: a, revocations: {file: r, url: 'https://r.test'}", "exactly one of"),
	Entry(nil, "ca_files: a, revocations: {url: 'http://r.test'}", "only on loopback"),
	Entry(nil, "ca_files: a, revocations: {file: r, auth_token: t}", "is sent to url"),
	Entry(nil, "ca_files: a, revocations: {file: r, poll_interval: 16s}", "at least twice as long"),
)
