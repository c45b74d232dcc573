domains:
  - {id: acme, name: acme, description: "The company"}
  - {id: closed, name: closed, enabled: false}
projects:
  - {id: "a/b%", name: "café", description: Below, domain_id: acme, parent_id: shop, enabled: false}
  - {id: shop, name: shop, domain_id: acme}
users:
  - {id: alex, name: alex, description: "A person", domain_id: acme, email: "alex@example.com", default_project_id: shop}
  - {id: temp, name: temp, domain_id: acme}
  - {id: "007", name: bond, domain_id: closed, enabled: false, owner: keystone}
groups:
  - {id: on-call, name: on-call, domain_id: acme}
  - {id: ops, name: ops, description: Operations, domain_id: acme, members: [alex]}
memberships:
  - {group: on-call, user: temp, expires_at: "2200-01-01T00:00:00.5Z"}
  - {group: ops, user: "007", owner: helpdesk}
roles:
  - {id: member, name: member, description: Writes, implies: [reader]}
  - {id: reader, name: reader, owner: store.files}
  - {id: acme-lead, name: lead, domain_id: acme, implies: [member]}
assignments:
  - {role: acme-lead, user: "007", project: shop, inherited: true}
  - {role: reader, user: alex, project: shop}
  - {role: reader, user: temp, project: shop, expires_at: "2200-01-02T00:00:00Z"}
  - {role: member, group: ops, domain: acme}
  - {role: reader, group: ops, domain: acme, inherited: true}
  - {role: reader, group: ops, system: all}
mappings:
  - {id: by-name, schema_version: "2.0", rules: [{local: [{user: {name: "{0}", domain: {name: acme}, type: local}}], remote: [{type: SSL_CLIENT_S_DN_CN}]}]}
identity_providers:
  - {id: "80365be601eef78025470dc748e73b89a6d3ec495c81c6955648befe498b38a5", issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}, domains: [acme]}
  - {id: partner, domain_id: acme, remote_ids: ["CN=Partner CA"], authorization_ttl: 60, description: "A partner", enabled: false}
revoked_tokens:
  - {id: stolen, expires_at: "2200-01-01T00:00:00Z"}
blocks:
  - {fingerprint: abababababababababababababababababababababababababababababababab, issuer: "CN=Acme CA,O=acme", serial: "0xa1b", subject: "CN=temp", reason: stolen}
  - {issuer: "CN=Acme CA,O=acme/100%", serial: "0x1234"}
  - {spiffe_id: "spiffe://acme.test/ns/a/sa/b", expires_at: "2200-01-03T00:00:00Z"}
  - {user: gone, reason: settled}
  - {user: temp, reason: pending}
