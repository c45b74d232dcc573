# keyway decides at a workload's sidecar. A sidecar forwards no certificate of
# its own peer, only its SPIFFE ID and hash, so that caller's issuer is the
# trust domain. For outside clients as well, apply gateway-sidecar.yaml instead.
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
