apiVersion: v1
kind: Service
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
spec:
  selector: { {{- include "weir.labels" . -}} }
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
    - {name: http, port: 8080, targetPort: http}
---
# For an Envoy outside a mesh, which must see each pod to spread its calls.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "weir.name" . }}-pods
  namespace: {{ .Release.Namespace | quote }}
spec:
  clusterIP: None
  selector: { {{- include "weir.labels" . -}} }
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
