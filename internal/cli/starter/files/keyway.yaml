# Paths are relative to this file. `keyway validate` checks it,
# and a running server picks up changes by itself.
listen:
  grpc: 127.0.0.1:9191   # Envoy asks here
  admin: 127.0.0.1:9193  # /healthz, /readyz, /metrics
state_dir: state

store:
  # url: redis://127.0.0.1:6379  # for more than one server
  files: [directory.yaml]

certificates:
  # Your CA's name, as `keyway cert show CLIENT.pem` prints the issuer.
  trusted_issuers: ["CN=Acme CA,O=acme"]
  ca_files: [ca.pem]

services:
  - name: orders
    policy: {file: policy.yaml}
    routes:
      - {method: GET, path: /healthz, public: true}
      - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: "orders:get"}
      - {method: POST, path: "/v1/{project_id}/orders", rule: "orders:create"}
      - {method: DELETE, path: "/v1/{project_id}/orders/{id}", rule: "orders:delete"}
