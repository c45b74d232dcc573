# For manifests/istio/sidecar.yaml.
istio: {enabled: true}
proxyNamespaces: [shop]
config:
  certificates:
    trusted_issuers: ["spiffe://cluster.local"]
  services:
    - name: orders
      # A sidecar accepts any Host header, so select by the workload's identity.
      destinations: ["spiffe://cluster.local/ns/shop/sa/orders"]
      policy: {file: policy.yaml}
      routes:
        - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: "orders:get", scope: {project_id: "{project_id}"}}
        - {method: POST, path: "/v1/{project_id}/orders", rule: "orders:create", scope: {project_id: "{project_id}"}}
