# keyway decides at the ingress gateway for outside clients, and at the sidecar
# for everyone. Of the gateway, the sidecar's check believes only the assertion
# that keyway signed there. Apply this in place of gateway.yaml and sidecar.yaml.
apiVersion: networking.istio.io/v1
kind: Gateway
metadata:
  name: orders
  namespace: istio-system
spec:
  selector:
    istio: ingressgateway
  servers:
    - port: {number: 443, name: https, protocol: HTTPS}
      hosts: [shop/orders.example.com]
      tls:
        mode: MUTUAL
        # A secret with tls.crt, tls.key, and ca.crt for the CAs of your clients.
        credentialName: orders-tls
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: orders
  namespace: shop
spec:
  hosts: [orders.example.com]
  gateways: [istio-system/orders]
  http:
    - route:
        - destination:
            host: orders.shop.svc.cluster.local
            port: {number: 8080}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: keyway-gateway
  namespace: istio-system
spec:
  selector:
    matchLabels:
      istio: ingressgateway
  action: CUSTOM
  provider:
    name: keyway
  # An empty rule matches everything. A request that no rule matches skips keyway
  # and keeps forged identity headers. docs/guides/istio.md shows how to leave TCP out.
  rules:
    - {}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: keyway-orders
  namespace: shop
spec:
  # Always select. A policy for a whole namespace or mesh would also put keyway
  # in front of keyway, or of its Redis.
  selector:
    matchLabels:
      app: orders
  action: CUSTOM
  provider:
    name: keyway
  # An empty rule matches everything. A request that no rule matches skips keyway
  # and keeps forged identity headers. docs/guides/istio.md shows how to leave TCP out.
  rules:
    - {}
---
# A caller in plain text could choose keyway's service by its Host header.
# Leave this out while the service is in shadow mode: it refuses such callers.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: orders
  namespace: shop
spec:
  selector:
    matchLabels:
      app: orders
  mtls:
    mode: STRICT
