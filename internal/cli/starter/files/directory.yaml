# Who exists, and which roles they hold where.
domains:
  - {id: acme, name: acme}
projects:
  - {id: shop, name: shop, domain_id: acme}
users:
  - {id: alex, name: alex, domain_id: acme, default_project_id: shop}
roles:
  - {id: reader, name: reader}
  - {id: member, name: member, implies: [reader]}
  - {id: admin, name: admin, implies: [member]}
assignments:
  - {role: member, user: alex, project: shop}

# A certificate's CN names the user, and its O the user's domain.
mappings:
  - id: by-name
    rules:
      - local: [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
