# As `kubectl get --all-namespaces -o yaml` prints a sound cluster, with two replicas and a past revision.
apiVersion: v1
items:
- apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: "2026-01-05T10:00:00Z"
    labels:
      istio-injection: enabled
    name: shop
- apiVersion: apps/v1
  kind: Deployment
  metadata:
    generation: 2
    name: orders
    namespace: shop
  spec:
    replicas: 2
    template:
      metadata:
        creationTimestamp: null
        labels: &labels
          app: orders
      spec: &spec
        containers:
        - image: registry.example.com/orders:2
          name: app
          ports:
          - containerPort: 8080
            name: web
            protocol: TCP
          - containerPort: 8125
            protocol: UDP
        serviceAccountName: orders
- apiVersion: apps/v1
  kind: ReplicaSet
  metadata:
    name: orders-1
    namespace: shop
    ownerReferences: [{kind: Deployment, name: orders, controller: true}]
  spec:
    replicas: 0
    template:
      metadata:
        labels: *labels
      spec:
        containers: [{name: app, ports: [{containerPort: 7000}]}]
- &pod
  apiVersion: v1
  kind: Pod
  metadata: &metadata
    labels: *labels
    name: orders-2-a
    namespace: shop
    ownerReferences: [{kind: ReplicaSet, name: orders-2}]
    uid: 0b1f
  spec:
    <<: *spec
    initContainers:
    - args: [proxy, sidecar]
      name: istio-proxy
      ports: [{containerPort: 15090, name: http-envoy-prom}]
      restartPolicy: Always
  status:
    phase: Running
- <<: *pod
  metadata:
    <<: *metadata
    name: orders-2-b
- apiVersion: v1
  kind: Pod
  metadata: {labels: *labels, name: migrate, namespace: shop, uid: 77aa}
  spec: *spec
  status: {phase: Succeeded}
- apiVersion: v1
  kind: Service
  metadata:
    name: orders
    namespace: shop
  spec:
    ports:
    - name: http
      port: 80
      protocol: TCP
      targetPort: web
    selector: *labels
- apiVersion: apps/v1
  kind: Deployment
  metadata: {name: authz, namespace: keyway}
  spec:
    template:
      metadata:
        labels: {app: authz}
      spec:
        containers: [{name: server, ports: [{containerPort: 9191, name: grpc}]}]
- apiVersion: v1
  kind: Service
  metadata: {name: keyway, namespace: keyway}
  spec:
    ports: [{name: grpc, port: 9191, targetPort: grpc}]
    selector: {app: authz}
- apiVersion: v1
  data:
    mesh: |-
      extensionProviders:
      - envoyExtAuthzGrpc:
          port: "9191"
          service: keyway.keyway.svc.cluster.local
        name: keyway
      - envoyExtAuthzHttp:
          failOpen: true
          port: 80
          service: login.example.com
        name: login
      rootNamespace: istio-system
    meshNetworks: 'networks: {}'
  kind: ConfigMap
  metadata: {name: istio, namespace: istio-system}
- apiVersion: security.istio.io/v1
  kind: AuthorizationPolicy
  metadata: {name: check, namespace: shop}
  spec:
    action: CUSTOM
    provider: {name: keyway}
    rules: [{to: [{operation: {ports: ["8080"]}}]}]
    selector: {matchLabels: *labels}
- apiVersion: security.istio.io/v1
  kind: PeerAuthentication
  metadata: {name: default, namespace: istio-system, creationTimestamp: "2026-01-05T10:00:00Z"}
  spec: {mtls: {mode: STRICT}}
kind: List
metadata:
  resourceVersion: ""
