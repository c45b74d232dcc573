# keyway in front of OpenStack Placement. docs/openstack/migrating.md has the recipe.
# Both logins are the entry "keyway" of a clouds.yaml.
keystone: {cloud: keyway}
tokens:
  keystone: {cloud: keyway}

certificates:
  trusted_issuers: ["CN=Acme CA,O=acme"]   # Keystone's [tokenless_auth] trusted_issuer

# keyway's own token endpoint. Leave this and listen.api out if callers use
# only certificates and Keystone's tokens.
listen: {grpc: "127.0.0.1:9191", admin: "127.0.0.1:9193", api: "127.0.0.1:5000"}
api:
  url: https://localhost:5000
  tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}
  catalog:
    - {type: identity, endpoints: [{url: "https://localhost:5000/v3"}]}
    - {type: placement, endpoints: [{url: "https://localhost:8443"}]}

services:
  - name: placement
    type: placement
    policy:
      defaults: placement-defaults.yaml    # oslopolicy-sample-generator --namespace placement
      # file: /etc/placement/policy.yaml   # the same overrides as Placement reads
    # Placement enforces the policy too, so it can finish what a proxy cannot decide.
    on_unknown: defer
    routes:
      - {method: GET, path: /, public: true}
      - {method: GET, path: /resource_providers, rule: "placement:resource_providers:list"}
      - {method: POST, path: /resource_providers, rule: "placement:resource_providers:create"}
      - {method: GET, path: "/resource_providers/{uuid}", rule: "placement:resource_providers:show"}
      - {method: PUT, path: "/resource_providers/{uuid}", rule: "placement:resource_providers:update"}
      - {method: DELETE, path: "/resource_providers/{uuid}", rule: "placement:resource_providers:delete"}
      - {method: GET, path: /resource_classes, rule: "placement:resource_classes:list"}
      - {method: POST, path: /resource_classes, rule: "placement:resource_classes:create"}
      - {method: GET, path: "/resource_classes/{name}", rule: "placement:resource_classes:show"}
      - {method: PUT, path: "/resource_classes/{name}", rule: "placement:resource_classes:update"}
      - {method: DELETE, path: "/resource_classes/{name}", rule: "placement:resource_classes:delete"}
      - {method: GET, path: "/resource_providers/{uuid}/inventories", rule: "placement:resource_providers:inventories:list"}
      - {method: POST, path: "/resource_providers/{uuid}/inventories", rule: "placement:resource_providers:inventories:create"}
      - {method: GET, path: "/resource_providers/{uuid}/inventories/{resource_class}", rule: "placement:resource_providers:inventories:show"}
      - {method: PUT, path: "/resource_providers/{uuid}/inventories", rule: "placement:resource_providers:inventories:update"}
      - {method: PUT, path: "/resource_providers/{uuid}/inventories/{resource_class}", rule: "placement:resource_providers:inventories:update"}
      - {method: DELETE, path: "/resource_providers/{uuid}/inventories", rule: "placement:resource_providers:inventories:delete"}
      - {method: DELETE, path: "/resource_providers/{uuid}/inventories/{resource_class}", rule: "placement:resource_providers:inventories:delete"}
      - {method: GET, path: "/resource_providers/{uuid}/aggregates", rule: "placement:resource_providers:aggregates:list"}
      - {method: PUT, path: "/resource_providers/{uuid}/aggregates", rule: "placement:resource_providers:aggregates:update"}
      - {method: GET, path: "/resource_providers/{uuid}/usages", rule: "placement:resource_providers:usages"}
      - {method: GET, path: /usages, rule: "placement:usages", target: {project_id: "{query.project_id}"}}
      - {method: GET, path: /traits, rule: "placement:traits:list"}
      - {method: GET, path: "/traits/{name}", rule: "placement:traits:show"}
      - {method: PUT, path: "/traits/{name}", rule: "placement:traits:update"}
      - {method: DELETE, path: "/traits/{name}", rule: "placement:traits:delete"}
      - {method: GET, path: "/resource_providers/{uuid}/traits", rule: "placement:resource_providers:traits:list"}
      - {method: PUT, path: "/resource_providers/{uuid}/traits", rule: "placement:resource_providers:traits:update"}
      - {method: DELETE, path: "/resource_providers/{uuid}/traits", rule: "placement:resource_providers:traits:delete"}
      - {method: POST, path: /allocations, rule: "placement:allocations:manage"}
      - {method: GET, path: "/allocations/{consumer_uuid}", rule: "placement:allocations:list"}
      - {method: PUT, path: "/allocations/{consumer_uuid}", rule: "placement:allocations:update"}
      - {method: DELETE, path: "/allocations/{consumer_uuid}", rule: "placement:allocations:delete"}
      - {method: GET, path: "/resource_providers/{uuid}/allocations", rule: "placement:resource_providers:allocations:list"}
      - {method: GET, path: /allocation_candidates, rule: "placement:allocation_candidates:list"}
      - {method: POST, path: /reshaper, rule: "placement:reshaper:reshape"}
