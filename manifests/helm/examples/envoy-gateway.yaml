# For manifests/envoy-gateway/policies.yaml.
proxyNamespaces: [envoy-gateway-system]
config:
  certificates:
    trusted_issuers: ["CN=Acme CA,O=acme"]
  services:
    - name: orders # the SecurityPolicy's context extension names it
      policy: {file: policy.yaml}
      routes:
        - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: "orders:get", scope: {project_id: "{project_id}"}}
        - {method: POST, path: "/v1/{project_id}/orders", rule: "orders:create", scope: {project_id: "{project_id}"}}
