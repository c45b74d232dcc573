# Who exists, and which roles they hold where. A project is a tenant.
domains:
  - {id: acme}
projects:
  - {id: shop, domain_id: acme}
roles:
  - {id: reader}
  - {id: member, implies: [reader]}
users:
  - {id: alex, domain_id: acme}
assignments:
  - {role: member, user: alex, project: shop}

# In this CA's certificates, the CN is the name of a user of the domain acme.
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", user_from: CN, domain_id: acme}
