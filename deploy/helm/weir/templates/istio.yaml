{{- with .Values.istio }}
{{- if .enabled }}
{{- $host := printf "%s.%s.svc.%s" (include "weir.name" $) $.Release.Namespace .clusterDomain -}}
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: {{ include "weir.name" $ }}
  namespace: {{ quote .namespace }}
spec:
  workloadSelector:
    labels:
      {{- .selector | default (dict "istio" "ingressgateway") | toYaml | nindent 6 }}
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: envoy.filters.http.router
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.http.ratelimit
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
            domain: {{ quote .domain }}
            timeout: {{ .timeout }}
            rate_limit_service:
              transport_api_version: V3
              grpc_service:
                envoy_grpc:
                  cluster_name: outbound|8081||{{ $host }}
                  # Envoy would send the cluster's name, which a sidecar in weir's pod refuses.
                  authority: {{ $host }}
    - applyTo: VIRTUAL_HOST
      match:
        context: GATEWAY
      patch:
        operation: MERGE
        value:
          rate_limits:
            {{- toYaml .rateLimits | nindent 12 }}
{{- end }}
{{- end }}
