domains: [{id: acme, name: acme}]
projects:
  - {id: shop, name: shop, domain_id: acme}
  - {id: services, name: services, domain_id: acme}
users:
  - {id: alex, name: alex, domain_id: acme}
  - {id: blake, name: blake, domain_id: acme}
  - {id: casey, name: casey, domain_id: acme}
  - {id: orders, name: orders, domain_id: acme, default_project_id: services} # the application
roles:
  - {id: reader, name: reader}
  - {id: member, name: member, implies: [reader]}
  - {id: service, name: service}
assignments:
  - {role: member, user: alex, project: shop}
  - {role: member, user: blake, project: shop}
  - {role: reader, user: casey, project: shop}
  - {role: service, user: orders, project: services}
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
mappings:
  - id: by-name # the certificate's CN is the user, and its O the user's domain
    rules:
      - local: [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
