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
