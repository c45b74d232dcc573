{{- if and .Values.istio.protect (not .Values.istio.enabled) }}
{{- fail "istio.protect has entries, so set istio.enabled; otherwise those workloads would go unprotected" }}
{{- end }}
{{- if .Values.istio.enabled }}
{{- if get (.Values.config.listen | default dict) "tls" }}
{{- fail "config.listen.tls cannot go with istio.enabled: Istio's proxies would not speak TLS to keyway, and every request would get 503; remove it, since the mesh's mutual TLS guards that port" }}
{{- end }}
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "keyway.serverLabels" . | nindent 6 }}
  mtls: {mode: STRICT}
  portLevelMtls:
    "9193": {mode: PERMISSIVE}
    {{- if include "keyway.servesAPI" . }}
    "5000": {mode: PERMISSIVE}
    {{- end }}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  {{- include "keyway.metadata" . | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "keyway.serverLabels" . | nindent 6 }}
  action: ALLOW
  rules:
    {{- with include "keyway.proxyNamespaces" . | fromJsonArray }}
    - from: [{source: {namespaces: {{ toJson . }}}}]
      to: [{operation: {ports: ["9191"]}}]
    {{- end }}
    - to: [{operation: {ports: ["9193"{{ if include "keyway.servesAPI" . }}, "5000"{{ end }}]}}]
{{- $own := include "keyway.podLabels" . | fromYaml | merge (include "keyway.serverLabels" . | fromYaml) }}
{{- range .Values.istio.protect }}
{{- $labels := .matchLabels | default dict }}
{{- $selectsKeyway := not (empty $labels) }}
{{- range $key, $value := $labels }}{{ if ne (get $own $key) $value }}{{ $selectsKeyway = false }}{{ end }}{{ end }}
{{- $names := list .service (get $labels "app") (get $labels "app.kubernetes.io/name") }}
{{- if or $selectsKeyway (has (include "keyway.name" $) $names) (has "redis" $names) (has "valkey" $names) }}
{{- fail (printf "istio.protect entry %q selects keyway or Redis, which must answer without a check; select the workload alone" .name) }}
{{- end }}
{{- if and .ports .tcpPorts }}
{{- fail (printf "istio.protect entry %q has both ports and tcpPorts; keep tcpPorts, which leaves every other port covered" .name) }}
{{- end }}
{{- if and .service (or .strictMTLS .passthroughHosts) }}
{{- fail (printf "istio.protect entry %q has strictMTLS or passthroughHosts, which need matchLabels in place of service" .name) }}
{{- end }}
{{- $metadata := dict "name" (printf "%s-%s" (include "keyway.name" $) .name) "namespace" .namespace "labels" (include "keyway.labels" $ | fromYaml) }}
{{- $rule := dict }}
{{- with .ports }}{{ $_ := set $rule "to" (list (dict "operation" (dict "ports" (toStrings .)))) }}{{ end }}
{{- with .tcpPorts }}{{ $_ := set $rule "to" (list (dict "operation" (dict "notPorts" (toStrings .)))) }}{{ end }}
{{- with .passthroughHosts }}{{ $_ := set $rule "when" (list (dict "key" "connection.sni" "notValues" .)) }}{{ end }}
{{- if .strictMTLS }}
---
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  selector: {matchLabels: {{ toJson .matchLabels }}}
  mtls: {mode: STRICT}
{{- end }}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  {{- if .service }}
  targetRefs: [{group: "", kind: Service, name: {{ .service | quote }}}]
  {{- else }}
  selector: {matchLabels: {{ toJson .matchLabels }}}
  {{- end }}
  action: CUSTOM
  provider: {name: {{ $.Values.istio.provider | quote }}}
  rules:
    - {{ toJson $rule }}
{{- end }}
{{- end }}
