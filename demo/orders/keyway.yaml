listen: {api: "127.0.0.1:5000"}
api:
  url: https://localhost:5000
  tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}
  authzen: {service: orders}
store: {files: [directory.yaml]}
certificates:
  trusted_issuers: ["CN=Acme CA,O=acme"]
services:
  - name: orders
    policy: {file: policy.yaml}
    on_unknown: defer # the application asks about what the proxy cannot see
    routes:
      - method: POST
        path: "/v1/{project_id}/orders"
        scope: {project_id: "{project_id}"}
        rule: "orders:create"
      - method: DELETE
        path: "/v1/{project_id}/orders/{id}"
        scope: {project_id: "{project_id}"}
        rule: "orders:delete"
