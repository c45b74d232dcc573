# The directory and policy of a small shop. Add one of the other files here for your proxy.
config:
  store:
    files: [directory.yaml]

files:
  policy.yaml: |
    "orders:get": "role:reader and project_id:%(project_id)s"
    "orders:create": "role:member and project_id:%(project_id)s"

  directory.yaml: |
    domains: [{id: acme, name: acme}]
    projects: [{id: shop, name: shop, domain_id: acme}]
    roles: [{id: reader, name: reader}, {id: member, name: member, implies: [reader]}]
    users:
      - {id: alex, name: alex, domain_id: acme}
      - {id: billing, name: shop.billing, domain_id: acme}
    assignments:
      - {role: member, user: alex, project: shop}
      - {role: reader, user: billing, project: shop}
    identity_providers:
      - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
      - {issuer: "spiffe://cluster.local", protocols: {x509: by-service-account}}
    mappings:
      - id: by-name
        rules:
          - local: [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
            remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
      # The namespace is part of the name, or anyone could make a "billing" of their own.
      - id: by-service-account
        rules:
          - local: [{user: {name: "{0}.{1}", domain: {id: acme}, type: local}}]
            remote: [{type: SPIFFE_NAMESPACE}, {type: SPIFFE_SERVICE_ACCOUNT}]
