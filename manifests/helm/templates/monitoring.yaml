{{- define "keyway.monitoringLabels" -}}
{{- with .Values.monitoring.labels }}{{ toYaml . | nindent 4 }}{{ end -}}
{{- end }}
{{- if .Values.monitoring.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
  {{- include "keyway.monitoringLabels" . }}
spec:
  selector:
    matchLabels:
      {{- include "keyway.labels" . | nindent 6 }}
  endpoints:
    - {port: admin, path: /metrics, interval: 15s, honorLabels: true} # keeps keyway's own "service" label
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
  {{- include "keyway.monitoringLabels" . }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "keyway.name" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "keyway.labels" . | nindent 4 }}
    grafana_dashboard: "1"
    {{- include "keyway.monitoringLabels" . }}
data:
  keyway.json: |
    {{- .Files.Get "monitoring/dashboard.json" | nindent 4 }}
{{- end }}
