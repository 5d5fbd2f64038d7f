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

{{/* A volume, from its name and a password's values. */}}
{{- define "weir.passwordVolume" -}}
- name: {{ .name }}
  secret:
    secretName: {{ .password.secretName | quote }}
    items: [{key: {{ .password.key | default "password" | quote }}, path: password}]
{{- end }}

{{/* What the schema cannot say, or would say with a password in its message. */}}
{{- define "weir.check" -}}
{{- $urls := dict }}
{{- with .redis.url }}{{ $_ := set $urls "redis" . }}{{ end }}
{{- range $index, $peer := .region.peers }}{{ $_ := set $urls (printf "region.peers[%d]" $index) $peer.url }}{{ end }}
{{- range $name, $url := $urls }}
{{- if not (regexMatch "^(redis|valkey|unix)[a-z+-]*://" $url) }}
{{- fail (printf "%s.url must start with a scheme, as in redis://redis:6379" $name) }}
{{- else if regexMatch "://[^@]*:.*@|password=" $url }}
{{- fail (printf "%s.url holds a password; put it in a Secret, and name that in %s.password" $name $name) }}
{{- end }}
{{- end }}
{{- if not (or .rules .existingConfigMap) }}
{{- fail "give rules, or an existingConfigMap that holds them" }}
{{- end }}
{{- if and (or .region.name .redis.password.secretName) (not .redis.url) }}
{{- fail "region.name and redis.password need redis.url" }}
{{- end }}
{{- if and .region.peers (not .region.name) }}
{{- fail "region.peers needs region.name" }}
{{- end }}
{{- if and .autoscaling.enabled (gt (int .autoscaling.minReplicas) (int .autoscaling.maxReplicas)) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
{{- end }}
{{- range .region.peers }}
{{- if eq .name $.region.name }}
{{- fail "region.peers lists region.name itself; give only the other regions" }}
{{- end }}
{{- end }}
{{- if and .redis.url .autoscaling.enabled }}
{{- if ne (int .replicas) 2 }}
{{- fail "replicas does nothing while autoscaling.enabled is true; turn that off, or set autoscaling.minReplicas" }}
{{- else if not (or (.resources.requests).cpu (.resources.limits).cpu) }}
{{- fail "autoscaling needs resources.requests.cpu" }}
{{- end }}
{{- end }}
{{- $settings := dict "WEIR_RULES" "rules" "WEIR_REDIS" "redis.url" "REDIS_URL" "redis.url" "WEIR_REGION" "region.name" "WEIR_LOG_FORMAT" "logFormat" "WEIR_DRAIN_TIME" "drainSeconds" "TOKIO_WORKER_THREADS" "threads" "WEIR_ADMIN_TOKEN" "adminToken" }}
{{- range $variable := .extraEnv }}
{{- with get $settings $variable.name }}
{{- fail (printf "extraEnv sets %s; use the value %s" $variable.name .) }}
{{- end }}
{{- end }}
{{- if and .istio.enabled (not .existingConfigMap) (not (contains .istio.domain (toYaml .rules))) }}
{{- fail "istio.domain is not among the rules, so nothing would be limited" }}
{{- end }}
{{- if and .networkPolicy.enabled (not .networkPolicy.grpcFrom) }}
{{- fail "networkPolicy.grpcFrom is empty, so no Envoy could ask weir and nothing would be limited" }}
{{- end }}
{{- end }}
