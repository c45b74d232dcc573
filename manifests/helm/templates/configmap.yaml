{{- if hasKey .Values.files "keyway.yaml" }}
{{- fail "files must not hold keyway.yaml; the chart writes it from config" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
data:
  {{- merge (dict "keyway.yaml" (printf "%s\n" (include "keyway.config" .))) .Values.files | toYaml | nindent 2 }}
