{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: { {{- include "weir.labels" . -}} }
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc}]
      from: {{ toJson .Values.networkPolicy.grpcFrom }}
    {{- with .Values.networkPolicy.httpFrom }}
    - ports: [{port: http}]
      from: {{ toJson . }}
    {{- end }}
{{- end }}
