{{/* Of every object. It leaves room for a suffix, and starts with a letter, as a Service's must. */}}
{{- define "weir.name" -}}
{{- $name := ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) -}}
{{ regexReplaceAll "^[0-9]" $name "weir-${0}" | replace "." "-" | trunc 57 | trimSuffix "-" }}
{{- end }}

{{- define "weir.labels" -}}
app.kubernetes.io/name: {{ include "weir.name" . }}
{{- end }}

{{- define "weir.metadata" -}}
name: {{ include "weir.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: { {{- include "weir.labels" . -}} }
{{- end }}

{{/* Empty for false. Replicas without a Redis would each admit a whole limit. */}}
{{- define "weir.autoscales" -}}
{{ if and .Values.redis.url .Values.autoscaling.enabled }}true{{ end }}
{{- end }}

{{/* Takes the values. Empty for false. */}}
{{- define "weir.usesXds" -}}
{{ range .extraEnv }}{{ if eq (printf "%s=%v" .name .value | upper) "CONFIG_TYPE=GRPC_XDS_SOTW" }}true{{ end }}{{ end }}
{{- end }}

{{/* A volume, from its name and a password's values. */}}
{{- define "weir.passwordVolume" -}}
- name: {{ .name }}
  secret:
    secretName: {{ .password.secretName | quote }}
    items: [{key: {{ .password.key | default "password" | quote }}, path: password}]
{{- end }}
