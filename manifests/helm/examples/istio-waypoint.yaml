# For manifests/istio/waypoint.yaml.
istio: {enabled: true, dataplaneMode: ambient}
proxyNamespaces: [shop]
config:
  certificates:
    trusted_issuers: ["spiffe://cluster.local"]
  services:
    # A waypoint sends no destination and a caller chooses the Host header, so
    # nothing safe tells two services apart. Keep this the only one.
    - name: orders
      policy: {file: policy.yaml}
      routes:
        - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: "orders:get", scope: {project_id: "{project_id}"}}
        - {method: POST, path: "/v1/{project_id}/orders", rule: "orders:create", scope: {project_id: "{project_id}"}}
