# keyway behind Envoy Gateway, for a Gateway "edge" with an HTTPS listener and
# an HTTPRoute "orders", both in the namespace shop.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: client-certificates
  namespace: shop
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: edge}
  tls:
    clientValidation:
      # Or VerifyIfGiven, for public routes and bearer tokens. Request and
      # RequireAny pass certificates that nobody has verified.
      mode: RequireAndVerify
      caCertificateRefs:
        - {group: "", kind: Secret, name: client-ca} # the key ca.crt
  headers:
    withUnderscoresAction: RejectRequest
    # Off by default, and then keyway sees no certificate.
    xForwardedClientCert:
      mode: SanitizeSet
      certDetailsToAdd: [Cert]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: keyway-orders
  namespace: shop
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: orders}
  extAuth:
    grpc:
      backendRefs:
        - {name: keyway, namespace: keyway, port: 9191}
    timeout: 2s
    # Without an answer, a request would reach the backend with whatever
    # identity headers its client wrote.
    failOpen: false
    statusOnError: 503
    # The route, not the caller's Host header, picks keyway's service.
    contextExtensions:
      - {name: service, type: Value, value: orders}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: shop-to-keyway
  namespace: keyway
spec:
  from:
    - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: shop}
  to:
    - {group: "", kind: Service, name: keyway}
