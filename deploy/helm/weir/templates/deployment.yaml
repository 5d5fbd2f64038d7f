{{- include "weir.check" .Values }}
{{- $values := .Values }}
{{- $hasFiles := not (include "weir.usesXds" $values) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
spec:
  {{- if not (include "weir.autoscales" .) }}
  replicas: {{ if $values.redis.url }}{{ $values.replicas }}{{ else }}{{ min 1 $values.replicas }}{{ end }}
  {{- end }}
  selector:
    matchLabels: { {{- include "weir.labels" . -}} }
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels:
        {{- merge (include "weir.labels" . | fromYaml) ($values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- $scrape := ternary dict (dict "prometheus.io/scrape" "true" "prometheus.io/port" "8080") $values.serviceMonitor.enabled }}
      annotations:
        {{- mergeOverwrite $scrape ($values.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      # A Service called `grpc` or `debug` would set GRPC_PORT or DEBUG_PORT, which weir reads.
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add $values.drainSeconds 30 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { {{- include "weir.labels" . -}} }
      {{- range $name := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $values $name }}
      {{ $name }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      {{- with $values.image.pullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      containers:
        - name: weir
          image: {{ printf "%s:%s" $values.image.repository ($values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ $values.image.pullPolicy }}
          {{- if or $values.region.peers $values.extraArgs }}
          args:
            {{- range $index, $peer := $values.region.peers }}
            - {{ printf "--peer=%s=%s" $peer.name $peer.url | quote }}
            {{- if ($peer.password).secretName }}
            - --peer-password-file={{ $peer.name }}=/etc/weir/peer-{{ $index }}/password
            {{- end }}
            {{- end }}
            {{- range $values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- end }}
          env:
            {{- if $hasFiles }}
            - {name: WEIR_RULES, value: /etc/weir/rules}
            {{- end }}
            {{- with $values.redis.url }}
            - {name: WEIR_REDIS, value: {{ quote . }}}
            {{- end }}
            {{- if $values.redis.password.secretName }}
            - {name: WEIR_REDIS_PASSWORD_FILE, value: /etc/weir/redis/password}
            {{- end }}
            {{- with $values.region.name }}
            - {name: WEIR_REGION, value: {{ quote . }}}
            {{- end }}
            - {name: WEIR_LOG_FORMAT, value: {{ $values.logFormat }}}
            - {name: WEIR_DRAIN_TIME, value: {{ $values.drainSeconds }}s}
            - {name: TOKIO_WORKER_THREADS, value: {{ quote $values.threads }}}
            {{- with $values.adminToken }}
            {{- if .secretName }}
            - name: WEIR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ quote .secretName }}, key: {{ quote .key }}, optional: {{ .optional }}}
            {{- end }}
            {{- end }}
            {{- range $values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 8081}
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthcheck, port: http}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthcheck, port: http}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthcheck, port: http}
            periodSeconds: 10
          resources:
            {{- toYaml $values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            {{- if $hasFiles }}
            - {name: rules, mountPath: /etc/weir/rules, readOnly: true}
            {{- end }}
            - {name: tmp, mountPath: /tmp}
            {{- if $values.redis.password.secretName }}
            - {name: redis, mountPath: /etc/weir/redis, readOnly: true}
            {{- end }}
            {{- range $index, $peer := $values.region.peers }}
            {{- if ($peer.password).secretName }}
            - {name: peer-{{ $index }}, mountPath: /etc/weir/peer-{{ $index }}, readOnly: true}
            {{- end }}
            {{- end }}
            {{- range $values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        {{- if $hasFiles }}
        - name: rules
          configMap: {name: {{ $values.existingConfigMap | default (printf "%s-rules" (include "weir.name" .)) | quote }}}
        {{- end }}
        - name: tmp
          emptyDir: {}
        {{- if $values.redis.password.secretName }}
        {{- include "weir.passwordVolume" (dict "name" "redis" "password" $values.redis.password) | nindent 8 }}
        {{- end }}
        {{- range $index, $peer := $values.region.peers }}
        {{- if ($peer.password).secretName }}
        {{- include "weir.passwordVolume" (dict "name" (printf "peer-%d" $index) "password" $peer.password) | nindent 8 }}
        {{- end }}
        {{- end }}
        {{- range $values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
