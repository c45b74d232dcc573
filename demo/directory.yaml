# Roles are granted with `keyway directory grant` while the demo runs.
domains: [{id: acme, name: acme}]
projects:
  - {id: shop, name: shop, domain_id: acme}
  - {id: bank, name: bank, domain_id: acme}
users:
  - {id: alex, name: alex, domain_id: acme, default_project_id: shop}
  - {id: mallory, name: mallory, domain_id: acme}
roles:
  - {id: reader, name: reader}
  - {id: member, name: member, implies: [reader]}
  - {id: admin, name: admin, implies: [member]}
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
mappings:
  - id: by-name # the certificate's CN is the user, and its O the user's domain
    rules:
      - local: [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
