# Who may reach keyway. Whoever can call port 9191 can ask what any certificate
# is allowed to do, so only namespaces with proxies may, over the mesh's mutual
# TLS. The Helm chart makes these two objects itself when istio.enabled is set.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: keyway
  namespace: keyway
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: keyway
      app.kubernetes.io/instance: keyway
      app.kubernetes.io/component: server
  mtls:
    mode: STRICT
  portLevelMtls:
    "9193": {mode: PERMISSIVE} # Prometheus is seldom in the mesh
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: keyway
  namespace: keyway
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: keyway
      app.kubernetes.io/instance: keyway
      app.kubernetes.io/component: server
  action: ALLOW
  rules:
    - from:
        - source:
            namespaces: [istio-system, shop]
      to:
        - operation:
            ports: ["9191"]
    - to:
        - operation:
            ports: ["9193"]
