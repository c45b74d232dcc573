# What docs/guides/envoy.md assumes of a cluster with Envoy Gateway. egctl takes a Service's address for its one endpoint.
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: {name: eg}
spec: {controllerName: gateway.envoyproxy.io/gatewayclass-controller}
---
{apiVersion: v1, kind: Namespace, metadata: {name: shop}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, namespace: shop}
spec:
  gatewayClassName: eg
  listeners: [{name: https, port: 30443, protocol: HTTPS, tls: {mode: Terminate, certificateRefs: [{name: edge-tls}]}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: orders, namespace: shop}
spec: {parentRefs: [{name: edge}], rules: [{backendRefs: [{name: orders, port: 8080}]}]}
---
apiVersion: v1
kind: Service
metadata: {name: orders, namespace: shop}
spec: {clusterIP: 127.0.7.12, ports: [{name: http, port: 8080, protocol: TCP}]}
---
apiVersion: v1
kind: Service
metadata: {name: keyway, namespace: keyway}
spec: {clusterIP: 127.0.7.11, ports: [{name: grpc, port: 9191, protocol: TCP, appProtocol: grpc}]}
