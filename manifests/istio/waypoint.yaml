# keyway decides at an ambient waypoint (Istio 1.31 or later). A waypoint
# forwards the caller's SPIFFE ID and nothing else: no certificate and no hash,
# so no bound tokens, and no outside client behind a gateway.
#
# Label the Service istio.io/use-waypoint=waypoint, and also
# istio.io/ingress-use-waypoint=true if a gateway routes to it.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: waypoint
  namespace: shop
  labels:
    istio.io/waypoint-for: service
  annotations:
    # Without this the waypoint tells keyway nothing, and every caller gets 401.
    ambient.istio.io/xfcc-include-client-identity: "true"
spec:
  gatewayClassName: istio-waypoint
  listeners:
    - {name: mesh, port: 15008, protocol: HBONE}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: keyway-orders
  namespace: shop
spec:
  targetRefs:
    - {group: "", kind: Service, name: orders}
  action: CUSTOM
  provider:
    name: keyway
  # An empty rule matches everything. A request that no rule matches skips keyway
  # and keeps forged identity headers. docs/guides/istio.md shows how to leave TCP out.
  rules:
    - {}
---
# A call to a pod's own address does not pass the waypoint, so ztunnel must refuse it.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: orders-only-from-waypoint
  namespace: shop
spec:
  selector:
    matchLabels:
      app: orders
  action: ALLOW
  rules:
    - from:
        - source:
            principals: [cluster.local/ns/shop/sa/waypoint]
