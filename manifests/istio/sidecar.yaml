# keyway decides at a workload's sidecar. A sidecar forwards no certificate of
# its own peer, only its SPIFFE ID and hash, so that caller's issuer is the
# trust domain. An outside client's certificate arrives whole through a gateway
# listed in trusted_proxies.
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
  # Match by port alone. A request that no rule matches skips keyway and keeps
  # forged identity headers; a rule without ports also catches TCP.
  rules:
    - to:
        - operation:
            ports: ["8080"] # every HTTP port of the pod
---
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
