{{- $several := or .Values.autoscaling.enabled (gt (int .Values.replicaCount) 1) }}
{{- if and .Values.config.api $several (not (dig "store" "url" "" .Values.config)) }}
{{- fail "config.api with several pods needs config.store.url, or a revoked token would stay valid on the other pods" }}
{{- end }}
{{- if and (include "keyway.servesAPI" .) (not .Values.config.api.signing_key_files) (not .Values.config.api.jwks_file) }}
{{- fail "config.api needs signing_key_files from a mounted secret; a key that a pod made would be unknown to the others and lost with it" }}
{{- end }}
{{- range .Values.config.services }}
{{- if and (hasKey . "assertion") (not (get ($.Values.config.assertions | default dict) "signing_key_files")) }}
{{- fail (printf "service %q has assertion, so config.assertions needs signing_key_files from a mounted secret; a key that a pod made would be unknown to the others and lost with it" .name) }}
{{- end }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "keyway.serverLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyway.podLabels" . | nindent 8 }}
        app.kubernetes.io/component: server
      annotations:
        # A change to keyway.yaml rolls the pods, so a bad one stops at the first. Other files reload in place.
        checksum/config: {{ include "keyway.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "keyway.serverLabels" . | nindent 14 }}
      {{- include "keyway.pod" . | nindent 6 }}
          args: [serve, -c, /etc/keyway/keyway.yaml]
          ports:
            - {name: grpc, containerPort: 9191}
            - {name: admin, containerPort: 9193}
            {{- if include "keyway.servesAPI" . }}
            - {name: api, containerPort: 5000}
            {{- end }}
          # Not /readyz?current: were every pod to turn unready when Redis is
          # lost, a proxy set to fail open would allow everything.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
