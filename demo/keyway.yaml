# The demo fills in free ports.
listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api:
  url: https://$api
  tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}
certificates:
  trusted_issuers: ["CN=Acme CA,O=acme"]
services:
  - name: orders
    policy: {file: policy.yaml}
    routes:
      - {method: GET, path: /healthz, public: true}
      - method: GET
        path: "/v1/{project_id}/orders/{id}"
        scope: {project_id: "{project_id}"}
        rule: "orders:get"
      - method: DELETE
        path: "/v1/{project_id}/orders/{id}"
        scope: {project_id: "{project_id}"}
        rule: "orders:delete"
