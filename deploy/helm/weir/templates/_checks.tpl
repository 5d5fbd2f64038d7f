{{/* A Kubernetes quantity, such as 500m or 1Gi, as a plain number. */}}
{{- define "weir.amount" -}}
{{- $suffix := regexFind "([numkMGTPE]|[KMGTPE]i)$" (toString .) -}}
{{- $units := dict "" 1 "n" 1e-9 "u" 1e-6 "m" 1e-3 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "E" 1e18 "Ki" 0x1p10 "Mi" 0x1p20 "Gi" 0x1p30 "Ti" 0x1p40 "Pi" 0x1p50 "Ei" 0x1p60 -}}
{{ mulf (toString . | trimSuffix $suffix) (get $units $suffix) }}
{{- end }}

{{/* Takes the values of one Redis, with their `path`. No message quotes the URL. In redis://word@host,
the word is a password unless there is another. */}}
{{- define "weir.checkRedis" -}}
{{- $url := trim .url }}
{{- /* Each seed that is a whole URL gets a line. */}}
{{- $bare := regexReplaceAll `(^|,)[a-z+]+://` $url "\n" | trim }}
{{- $isSocket := regexMatch `^([a-z+]*unix://)?[/.]` $url }}
{{- $hasOther := not (empty (or (.password).secretName .hasOther)) }}
{{- /* Without logins and options. */}}
{{- $hosts := regexReplaceAll `.*@|,\s*\w+\s*=.*` $bare "" | replace "\n" "," }}
{{- $unknown := regexReplaceAll `(?i),\s*(user|ssl|defaultDatabase|abortConnect)\s*=` $bare "" | regexMatch `,\s*\w+\s*=` }}
{{- if and (contains "://" $url) (not (regexMatch `^((redis|valkey)s?(\+sentinel)?|((redis|valkey)\+)?unix)://.` $url)) }}
{{- fail (printf "%s.url must start with redis://, rediss://, redis+sentinel:// or unix://; a Cluster is redis://host-1,host-2" .path) }}
{{- else if or (regexMatch `(?i)password\s*=` $url) (and (not $isSocket) (regexMatch (ternary ":.*@" "@" $hasOther) $bare)) }}
{{- fail (printf "%s.url holds a password; put it in a Secret, and name that in %s.password" .path .path) }}
{{- else if contains "?" $url }}
{{- fail (printf "%s.url takes no options after `?`; for TLS, start it with rediss://" .path) }}
{{- else if $unknown }}
{{- fail (printf "%s.url can have only the options user, ssl, defaultDatabase and abortConnect" .path) }}
{{- else if $isSocket }}
{{- else if regexMatch `(^|,)(:|$)` $hosts }}
{{- fail (printf "%s.url lacks a host" .path) }}
{{- else if regexMatch `:(|\d{6,}|(6[6-9]|[7-9]\d)\d{3}|[^,/\]]*[^\d,/\] ][^,/\]]*)($|[,/])` $hosts }}
{{- fail (printf "%s.url has a port that is no number to 65535" .path) }}
{{- else if contains "+sentinel:" $url }}
{{- if not (regexMatch `/[^/]` $hosts) }}
{{- fail (printf "%s.url must end in the primary's name, as in redis+sentinel://host:26379/mymaster" .path) }}
{{- end }}
{{- else if regexMatch `/\d*[^\d,]` $hosts }}
{{- fail (printf "%s.url can end only in a database's number; for a primary's name, start it with redis+sentinel://" .path) }}
{{- end }}
{{- end }}

{{/* Flags and variables that would undo what the chart sets. */}}
{{- define "weir.checkExtras" -}}
{{- $ports := "HOST and GRPC_HOST for another address; the ports are those of the probes and Services" }}
{{- $own := dict
  "WEIR_RULES" "the value rules or existingConfigMap"
  "WEIR_REDIS" "the value redis.url"
  "REDIS_URL" "the value redis.url"
  "WEIR_REGION" "the value region.name"
  "WEIR_PEER" "the value region.peers"
  "WEIR_LOG_FORMAT" "the value logFormat"
  "WEIR_DRAIN_TIME" "the value drainSeconds"
  "TOKIO_WORKER_THREADS" "the value threads"
  "WEIR_ADMIN_TOKEN" "the value adminToken"
  "WEIR_GRPC_ADDR" $ports "WEIR_HTTP_ADDR" $ports "GRPC_PORT" $ports "PORT" $ports "GRPC_UDS" $ports }}
{{- range .extraEnv }}
{{- $isAsUsual := has (printf "%s=%v" .name .value) (list "PORT=8080" "GRPC_PORT=8081") }}
{{- if and (hasKey $own .name) (not $isAsUsual) }}
{{- fail (printf "extraEnv sets %s; use %s" .name (get $own .name)) }}
{{- end }}
{{- end }}
{{- range .extraArgs }}
{{- $flag := regexFind "^--[a-z-]+" . }}
{{- with get $own (trimPrefix "--" $flag | printf "WEIR_%s" | replace "-" "_" | upper) }}
{{- fail (printf "extraArgs has %s; use %s" $flag .) }}
{{- end }}
{{- end }}
{{- end }}

{{/* A file that Helm cannot read, or reads a number from, may have the domain for all it knows. */}}
{{- define "weir.checkDomain" -}}
{{- $found := false }}
{{- range $file := .rules }}
{{- range regexSplit `(?m)^---` (ternary $file (toYaml $file) (kindIs "string" $file)) -1 }}
{{- $rules := fromYaml . }}
{{- $isUnread := or (hasKey $rules "Error") (not (kindIs "string" ($rules.domain | default ""))) }}
{{- $found = or $found $isUnread (eq (toString $rules.domain) $.istio.domain) }}
{{- end }}
{{- end }}
{{- if not $found }}
{{- fail "istio.domain is not among the rules, so nothing would be limited" }}
{{- end }}
{{- end }}

{{/* What the schema cannot say, or would say with a password in its message. */}}
{{- define "weir.check" -}}
{{- $extras := toJson (list .extraArgs .extraEnv) }}
{{- if .redis.url }}
{{- $hasOther := regexMatch `(?i)redis.password.file|"REDIS_AUTH(_FILE)?"` $extras }}
{{- include "weir.checkRedis" (merge (dict "path" "redis" "hasOther" $hasOther) .redis) }}
{{- else if gt (int .replicas) 2 }}
{{- fail "replicas needs redis.url; without it each replica would admit a whole limit" }}
{{- end }}
{{- $regions := list .region.name }}
{{- range $index, $peer := .region.peers }}
{{- $hasOther := and (regexMatch "(?i)peer.password.file" $extras) (contains (printf "%s=/" $peer.name) $extras) }}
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
{{- if not (or .rules .existingConfigMap (include "weir.usesXds" .)) }}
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
{{- include "weir.checkExtras" . }}
{{- if and .istio.enabled (not .existingConfigMap) (not (include "weir.usesXds" .)) }}
{{- include "weir.checkDomain" . }}
{{- end }}
{{- if and .networkPolicy.enabled (not .networkPolicy.grpcFrom) }}
{{- fail "networkPolicy.grpcFrom is empty, so no Envoy could ask weir and nothing would be limited" }}
{{- end }}
{{- end }}
