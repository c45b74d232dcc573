image:
  repository: ghcr.io/keyway/keyway
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# keyway's configuration. The chart sets state_dir and the listeners' addresses:
# checks on port 9191, admin on 9193, and the API, if there is a section api, on 5000.
# Without store.url, each pod keeps a directory of its own, made from
# store.files; anything that changes the directory while it runs needs Redis.
config:
  limits:
    # Time for proxies to learn that a pod is going before it stops listening.
    shutdown_delay: 5s
  telemetry:
    log_format: json

# Files beside the configuration, by name: directories, policies, CAs. Pods
# reload them without a restart. Keep secrets out: these go into a ConfigMap.
files: {}

# For secrets, which the configuration names as {env: NAME} or {file: PATH}.
env: []
envFrom: []
extraVolumes: []
extraVolumeMounts: []

replicaCount: 2
# The chart sets GOMEMLIMIT to 90% of the memory limit, unless env sets it.
resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 512Mi}
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 60

# The namespaces whose proxies may send checks. Those of istio.protect are added.
proxyNamespaces: [istio-system, envoy-gateway-system]

networkPolicy:
  enabled: true
  # The namespaces that may reach /metrics and /status.
  monitoringNamespaces: [monitoring]
  # Further NetworkPolicy ingress rules.
  extraIngress: []

monitoring:
  # These two need the Prometheus operator.
  serviceMonitor: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Labels by which your Prometheus and Grafana select them.
  labels: {}

# Runs `keyway keystone sync`. Needs config.store.url.
sync:
  enabled: false
  schedule: "*/5 * * * *"
  activeDeadlineSeconds: 1800

istio:
  # Puts keyway in the mesh and lets only proxyNamespaces call it.
  enabled: false
  # sidecar or ambient: how keyway's own pods join.
  dataplaneMode: sidecar
  # The name in meshConfig.extensionProviders.
  provider: keyway
  # A CUSTOM AuthorizationPolicy for each entry, which covers every port. Give
  # either matchLabels (a gateway's or workload's pods) or service (at a waypoint):
  #   - {name: orders, namespace: shop, matchLabels: {app: orders}, strictMTLS: true}
  # An entry may also have:
  #   strictMTLS        adds a PeerAuthentication that refuses callers in plain text
  #   tcpPorts          ports that carry no HTTP, which keyway would refuse
  #   passthroughHosts  the hosts that a gateway passes through as TLS
  #   ports             covers only these, so any other port skips keyway
  # With matchLabels a port is the pod's, not the Service's.
  protect: []
