# Made from the chart, by:
#   target/tools/bin/python deploy/helm/render.py deploy/kubernetes/values.yaml --into deploy/kubernetes/weir.yaml
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: weir
  namespace: "weir"
  labels: {app.kubernetes.io/name: weir}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: weir}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 80}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: weir
  namespace: "weir"
  labels: {app.kubernetes.io/name: weir}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: weir}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: weir
      annotations:
        prometheus.io/port: "8080"
        prometheus.io/scrape: "true"
    spec:
      automountServiceAccountToken: false
      # A Service called `grpc` or `debug` would set GRPC_PORT or DEBUG_PORT, which weir reads.
      enableServiceLinks: false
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
          image: "weir:0.1.0"
          imagePullPolicy: IfNotPresent
          env:
            - {name: WEIR_RULES, value: /etc/weir/rules}
            - {name: WEIR_REDIS, value: "redis://redis.redis.svc.cluster.local:6379"}
            - {name: WEIR_LOG_FORMAT, value: json}
            - {name: WEIR_DRAIN_TIME, value: 5s}
            - {name: TOKIO_WORKER_THREADS, value: "2"}
            - name: WEIR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: "weir-admin", key: "token", optional: true}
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
            limits:
              memory: 512Mi
            requests:
              cpu: 500m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: rules, mountPath: /etc/weir/rules, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: rules
          configMap: {name: "weir-rules"}
        - name: tmp
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weir
  namespace: "weir"
  labels: {app.kubernetes.io/name: weir}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: weir}
---
apiVersion: v1
kind: Service
metadata:
  name: weir
  namespace: "weir"
  labels: {app.kubernetes.io/name: weir}
spec:
  selector: {app.kubernetes.io/name: weir}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
    - {name: http, port: 8080, targetPort: http}
---
# For an Envoy outside a mesh, which must see each pod to spread its calls.
apiVersion: v1
kind: Service
metadata:
  name: weir-pods
  namespace: "weir"
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: weir}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
