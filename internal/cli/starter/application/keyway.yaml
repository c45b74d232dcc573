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
  - name: app
    routes_file: routes.yaml
    policy: {file: policy.yaml}
    scope: {project_id: shop}  # the project whose roles count
    identity_headers: minimal  # X-User-Id, X-Roles and X-Project-Id
    # headers: {X-Remote-User: "{caller.user_name}"}
    # cors: {origins: ["https://ui.example.com"]}  # if browsers hold certificates
