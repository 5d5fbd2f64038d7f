# Envoy in front of an OpenAI-style API, limited by config/models.yaml. docs/tickets.md explains it.
admin:
  address: {socket_address: {address: 127.0.0.1, port_value: 9901}}

static_resources:
  listeners:
    - name: front
      address: {socket_address: {address: 0.0.0.0, port_value: 10000}}
      # A JSON body is read whole, and a larger one is refused.
      per_connection_buffer_limit_bytes: 8388608
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: front
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      # The usage could not be read from a compressed answer.
                      request_headers_to_remove: [accept-encoding]
                      routes:
                        # One spelling of a key, and one such header, or a client could have many limits.
                        - match:
                            prefix: /
                            headers:
                              - name: authorization
                                string_match: {safe_regex: {regex: '(?i)bearer [^\s,]+'}}
                          # Less than the rules' release_after.
                          route: {cluster: upstream, timeout: 280s}
                        - match: {prefix: /}
                          direct_response: {status: 401}
                      typed_per_filter_config:
                        envoy.filters.http.ratelimit:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                          rate_limits:
                            - actions:
                                - generic_key: {descriptor_key: backend, descriptor_value: chat}
                            # Envoy leaves out a descriptor whose hits are missing, negative or
                            # above a billion. So whatever the client sent becomes a sound number: the
                            # larger of its two maximums, or else 4096, times its choices.
                            - actions:
                                - request_headers: {header_name: authorization, descriptor_key: api_key}
                              hits_addend:
                                format: >-
                                  %CEL(!has(metadata.filter_metadata.llm) ? 4096 :
                                  (has(metadata.filter_metadata.llm.max_tokens) && metadata.filter_metadata.llm.max_tokens >= 1.0
                                  && !(has(metadata.filter_metadata.llm.newer) && metadata.filter_metadata.llm.newer > metadata.filter_metadata.llm.max_tokens)
                                  ? (metadata.filter_metadata.llm.max_tokens > 5e6 ? 5000000 : int(metadata.filter_metadata.llm.max_tokens))
                                  : has(metadata.filter_metadata.llm.newer) && metadata.filter_metadata.llm.newer >= 1.0
                                  ? (metadata.filter_metadata.llm.newer > 5e6 ? 5000000 : int(metadata.filter_metadata.llm.newer))
                                  : 4096)
                                  * (has(metadata.filter_metadata.llm.n) && metadata.filter_metadata.llm.n >= 1.0
                                  ? (metadata.filter_metadata.llm.n > 128.0 ? 128 : int(metadata.filter_metadata.llm.n))
                                  : 1))%
                            # When the response has ended. These two stand apart, so that an answer
                            # with no usage still frees its slots.
                            - apply_on_stream_done: true
                              actions:
                                - metadata:
                                    descriptor_key: weir_release
                                    metadata_key: &ticket
                                      key: envoy.filters.http.ratelimit
                                      path: [{key: weir}, {key: ticket}]
                            - apply_on_stream_done: true
                              actions:
                                - metadata: {descriptor_key: weir_settle, metadata_key: *ticket}
                              hits_addend: {format: "%DYNAMIC_METADATA(llm:total_tokens)%"}
                http_filters:
                  - name: envoy.filters.http.json_to_metadata
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.json_to_metadata.v3.JsonToMetadata
                      request_rules:
                        allow_content_types_regex: {regex: ".*"}
                        allow_empty_content_type: true
                        rules:
                          - selectors: [{key: max_tokens}]
                            on_present: {metadata_namespace: llm, key: max_tokens, type: NUMBER}
                          - selectors: [{key: max_completion_tokens}]
                            on_present: {metadata_namespace: llm, key: newer, type: NUMBER}
                          - selectors: [{key: "n"}]
                            on_present: {metadata_namespace: llm, key: "n", type: NUMBER}
                      response_rules:
                        allow_content_types_regex: {regex: "application/json(;.*)?"}
                        rules:
                          - &usage
                            selectors: [{key: usage}, {key: total_tokens}]
                            on_present: {metadata_namespace: llm, key: total_tokens, type: NUMBER}
                  - name: envoy.filters.http.sse_to_metadata
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.sse_to_metadata.v3.SseToMetadata
                      response_rules:
                        content_parser:
                          name: envoy.content_parsers.json
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.content_parsers.json.v3.JsonContentParser
                            rules: [{rule: *usage}]
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: models
                      timeout: 0.02s
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service: {envoy_grpc: {cluster_name: weir}}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    # Round robin over every replica, which the shares of an outage rely on.
    - name: weir
      type: STRICT_DNS
      dns_lookup_family: V4_ONLY
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      health_checks:
        - grpc_health_check: {}
          interval: 0.5s
          no_traffic_interval: 0.5s
          timeout: 1s
          unhealthy_threshold: 1
          healthy_threshold: 1
      load_assignment:
        cluster_name: weir
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: weir, port_value: 8081}}}

    - name: upstream
      type: STRICT_DNS
      dns_lookup_family: V4_ONLY
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: upstream, port_value: 8000}}}
