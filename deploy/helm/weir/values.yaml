image:
  repository: weir
  # The default is the chart's appVersion. It may end in @sha256:DIGEST.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# One item for each rule file: as YAML, or as the file's text, which Helm leaves as it is written.
# Quote a key or value that looks like a number or a yes or no. weir reloads the rules, so a
# change replaces no pod.
rules:
  - domain: api
    defaults: {algorithm: token_bucket, unit: minute}
    descriptors:
      - key: user
        rate_limit: {requests_per_unit: 600}
      - key: remote_address
        rate_limit: {requests_per_unit: 6000}
# A ConfigMap of rule files, in place of `rules`.
existingConfigMap: ""

redis:
  # Such as redis://redis:6379, with no password. Without it there is one replica, which counts in memory.
  url: ""
  password: {secretName: "", key: password}

# Resets, lifted bans and overrides are off without it.
adminToken: {secretName: "", key: token, optional: false}

# For limits with `scope: global`. A peer has a name and a url, and may have a password like Redis's.
region:
  name: ""
  peers: []

# A fixed number needs `autoscaling.enabled: false`.
replicas: 2
autoscaling: {enabled: true, minReplicas: 2, maxReplicas: 20, cpuPercent: 80}
disruptionBudget: {enabled: true, maxUnavailable: 1}

# No CPU limit: being throttled takes longer than Envoy waits.
resources:
  requests: {cpu: 500m, memory: 256Mi}
  limits: {memory: 512Mi}
# Otherwise weir would have a thread for each of the node's cores.
threads: 2
# Time for a pod's removal to reach every Envoy.
drainSeconds: 5
logFormat: json

# Both need the Prometheus Operator. `labels` are those by which your Prometheus selects them.
serviceMonitor: {enabled: false, alerts: true, interval: 15s, labels: {}}

# Who may reach each port, as the `from` of a NetworkPolicy. The HTTP port has /metrics, and /json, which
# spends hits.
networkPolicy:
  enabled: false
  grpcFrom: []
  httpFrom: []

# An EnvoyFilter that limits an Istio gateway.
istio:
  enabled: false
  namespace: istio-system
  # The gateway's labels. The default is `istio: ingressgateway`.
  selector: {}
  domain: api
  # In seconds, as Envoy takes it.
  timeout: 0.02s
  clusterDomain: cluster.local
  # Each item is one descriptor.
  rateLimits:
    - actions:
        - request_headers: {header_name: x-user, descriptor_key: user}
    - actions:
        - remote_address: {}

extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
