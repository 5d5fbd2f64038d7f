apiVersion: apps/v1
kind: Deployment
metadata:
  name: weir
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: weir}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: weir}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 35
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
            matchLabels: {app.kubernetes.io/name: weir}
      containers:
        - name: weir
          image: weir
          env:
            - {name: WEIR_RULES, value: /rules}
            - {name: WEIR_REDIS, value: "redis://redis.redis.svc.cluster.local:6379"}
            - {name: WEIR_LOG_FORMAT, value: json}
            # Time for the pod's removal to reach every Envoy.
            - {name: WEIR_DRAIN_TIME, value: 5s}
            # Otherwise a thread for each of the node's cores.
            - {name: TOKIO_WORKER_THREADS, value: "2"}
            - name: WEIR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: weir-admin, key: token, optional: true}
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
          # No CPU limit: being throttled takes longer than Envoy waits.
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: rules, mountPath: /rules, readOnly: true}
      volumes:
        - name: rules
          configMap: {name: weir-rules}
