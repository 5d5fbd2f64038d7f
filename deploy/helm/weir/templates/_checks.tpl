{{/* A Kubernetes quantity, such as 500m or 1Gi, as a plain number. */}}
{{- define "weir.amount" -}}
{{- $suffix := regexFind "([mkMGTPE]|[KMGTPE]i)$" (toString .) -}}
{{- $units := dict "" 1 "m" 1e-3 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "E" 1e18 "Ki" 0x1p10 "Mi" 0x1p20 "Gi" 0x1p30 "Ti" 0x1p40 "Pi" 0x1p50 "Ei" 0x1p60 -}}
{{ mulf (toString . | trimSuffix $suffix) (get $units $suffix) }}
{{- end }}

{{/* Takes the values of one Redis, with their `path`. No message quotes the URL. In redis://word@host,
the word is a password unless there is another. */}}
{{- define "weir.checkRedis" -}}
{{- if not (regexMatch "^((redis|valkey)s?(\\+sentinel)?|((redis|valkey)\\+)?unix)://." .url) }}
{{- fail (printf "%s.url must start with redis://, rediss://, redis+sentinel:// or unix://; a Cluster is redis://host-1,host-2" .path) }}
{{- else if or (regexMatch "://[^@]*:.*@|password=" .url) (and (regexMatch "://[^/].*@" .url) (not (or (.password).secretName .hasOther))) }}
{{- fail (printf "%s.url holds a password; put it in a Secret, and name that in %s.password" .path .path) }}
{{- else if and (contains "+sentinel:" .url) (not (regexMatch "://[^/]+/[^/]" .url)) }}
{{- fail (printf "%s.url must end in the primary's name, as in redis+sentinel://host:26379/mymaster" .path) }}
{{- end }}
{{- end }}

{{/* What the schema cannot say, or would say with a password in its message. */}}
{{- define "weir.check" -}}
{{- $hasOther := regexMatch "(?i)password.file|REDIS_AUTH" (toJson (list .extraArgs .extraEnv)) }}
{{- if .redis.url }}
{{- include "weir.checkRedis" (merge (dict "path" "redis" "hasOther" $hasOther) .redis) }}
{{- else if gt (int .replicas) 2 }}
{{- fail "replicas needs redis.url; without it each replica would admit a whole limit" }}
{{- end }}
{{- $regions := list .region.name }}
{{- range $index, $peer := .region.peers }}
{{- include "weir.checkRedis" (merge (dict "path" (printf "region.peers[%d]" $index) "hasOther" $hasOther) $peer) }}
{{- if has $peer.name $regions }}
{{- fail (printf "region.peers[%d].name is also that of this region or of another peer" $index) }}
{{- end }}
{{- $regions = append $regions $peer.name }}
{{- end }}
{{- range $kind, $limit := .resources.limits }}
{{- $request := get ($.resources.requests | default dict) $kind | default 0 }}
{{- if gt (include "weir.amount" $request | float64) (include "weir.amount" $limit | float64) }}
{{- fail (printf "resources.requests.%s (%v) is above resources.limits.%s (%v)" $kind $request $kind $limit) }}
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
{{- if and .istio.enabled (not .existingConfigMap) }}
{{- /* A file that is given as text may hold several documents, so it is searched and not parsed. */}}
{{- $pattern := printf `(?m)\bdomain["']?:\s*["']?%s["']?\s*($|[,}#])` (regexQuoteMeta .istio.domain) }}
{{- $found := false }}
{{- range .rules }}
{{- $found = or $found (regexMatch $pattern (ternary . (toYaml .) (kindIs "string" .))) }}
{{- end }}
{{- if not $found }}
{{- fail "istio.domain is not among the rules, so nothing would be limited" }}
{{- end }}
{{- end }}
{{- if and .networkPolicy.enabled (not .networkPolicy.grpcFrom) }}
{{- fail "networkPolicy.grpcFrom is empty, so no Envoy could ask weir and nothing would be limited" }}
{{- end }}
{{- end }}
