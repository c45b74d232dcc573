# For manifests/istio/gateway-sidecar.yaml.
istio: {enabled: true}
proxyNamespaces: [istio-system, shop]
extraVolumes: [{name: assertion, secret: {secretName: keyway-assertion}}]
extraVolumeMounts: [{name: assertion, mountPath: /etc/keyway-assertion, readOnly: true}]
config:
  certificates:
    trusted_issuers: ["CN=Acme CA,O=acme", "spiffe://cluster.local"]
  assertions:
    signing_key_files: [/etc/keyway-assertion/assertion.key]
  services:
    - name: orders-gateway
      hosts: [orders.example.com]
      assertion: {audience: orders}
      policy: {file: policy.yaml}
      routes: &routes
        - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: "orders:get", scope: {project_id: "{project_id}"}}
        - {method: POST, path: "/v1/{project_id}/orders", rule: "orders:create", scope: {project_id: "{project_id}"}}
    - name: orders
      destinations: ["spiffe://cluster.local/ns/shop/sa/orders"]
      assertion:
        audience: orders
        # The service account under istioctl. Istio's gateway chart names it after the release.
        accept_from: ["spiffe://cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account"]
      policy: {file: policy.yaml}
      routes: *routes
