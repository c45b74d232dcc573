{{- if .Values.sync.enabled }}
{{- if not (dig "store" "url" "" .Values.config) }}
{{- fail "sync.enabled needs config.store.url: the job and the servers must share one Redis" }}
{{- end }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
spec:
  schedule: {{ .Values.sync.schedule | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0 # the next run is the retry
      activeDeadlineSeconds: {{ int .Values.sync.activeDeadlineSeconds }}
      template:
        metadata:
          labels:
            {{- include "keyway.podLabels" . | nindent 12 }}
            app.kubernetes.io/component: sync
          annotations:
            {{- /* Any other sidecar would outlive the sync, and the job would never end. */}}
            {{- merge (dict "sidecar.istio.io/nativeSidecar" "true") .Values.podAnnotations | toYaml | nindent 12 }}
        spec:
          restartPolicy: Never
          {{- include "keyway.pod" . | nindent 10 }}
              args: [keystone, sync, -c, /etc/keyway/keyway.yaml]
{{- end }}
