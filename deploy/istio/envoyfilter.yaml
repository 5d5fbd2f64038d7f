# Made from the chart, by:
#   target/tools/bin/python deploy/helm/render.py deploy/istio/values.yaml --only istio.yaml --into deploy/istio/envoyfilter.yaml
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: weir
  namespace: "istio-system"
spec:
  workloadSelector:
    labels:
      istio: ingressgateway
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
            domain: "api"
            timeout: 0.02s
            rate_limit_service:
              transport_api_version: V3
              grpc_service:
                envoy_grpc:
                  cluster_name: outbound|8081||weir.weir.svc.cluster.local
                  # Envoy would send the cluster's name, which a sidecar in weir's pod refuses.
                  authority: weir.weir.svc.cluster.local
    - applyTo: VIRTUAL_HOST
      match:
        context: GATEWAY
      patch:
        operation: MERGE
        value:
          rate_limits:
            - actions:
              - request_headers:
                  descriptor_key: user
                  header_name: x-user
            - actions:
              - remote_address: {}
