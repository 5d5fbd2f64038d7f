{{- if .Values.serviceMonitor.enabled -}}
{{- $labels := merge (include "weir.labels" . | fromYaml) .Values.serviceMonitor.labels -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "weir.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels: { {{- include "weir.labels" . -}} }
  endpoints:
    - {port: http, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- if .Values.serviceMonitor.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "weir.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  {{- /* Each alert looks only at this release, by the labels that the Operator gives its targets. */}}
  {{- $own := dict "namespace" .Release.Namespace "service" (include "weir.name" .) }}
  {{- $selector := printf "${1}{namespace=%q,service=%q}" $own.namespace $own.service }}
  {{- $alerts := .Files.Get "files/alerts.yml" | fromYaml }}
  {{- range $alerts.groups }}
  {{- range $rule := .rules }}
  {{- $_ := set $rule "expr" (regexReplaceAll `\b((?:weir|ratelimit)_\w+)` $rule.expr $selector | replace "}{" ",") }}
  {{- $_ := merge $rule.labels $own }}
  {{- end }}
  {{- end }}
  {{- toYaml $alerts | nindent 2 }}
{{- end }}
{{- end }}
