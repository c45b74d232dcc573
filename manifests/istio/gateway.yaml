# keyway decides at the ingress gateway, for clients outside the mesh. The
# gateway forwards the whole client certificate, so every feature works.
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
# The workload believes its identity headers, so only the gateway may call it.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: orders-only-from-gateway
  namespace: shop
spec:
  selector:
    matchLabels:
      app: orders
  action: ALLOW
  rules:
    - from:
        - source:
            # The service account under istioctl. Istio's gateway chart names it after the release.
            principals: [cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account]
