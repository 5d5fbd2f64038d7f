apiVersion: v1
kind: Service
metadata:
  name: weir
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
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: weir}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
