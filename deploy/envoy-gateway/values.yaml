# Helm values for Envoy Gateway: its own rate limit deployment runs weir. Set the image, in both
# places, and the Redis. Rules then come from BackendTrafficPolicies, as in policy.yaml.
config:
  envoyGateway:
    provider:
      type: Kubernetes
      kubernetes:
        rateLimitDeployment:
          replicas: 2
          container:
            image: weir:local
            env:
              # A policy cannot name an algorithm, so every limit gets this one. Envoy Gateway
              # sends X-RateLimit-* by itself; `ietf` adds Retry-After without repeating those.
              - name: WEIR_RULE_DEFAULTS
                value: "{defaults: {algorithm: token_bucket}, response: {headers: ietf}}"
          # Envoy AI Gateway's values pin the old image in a patch, which beats the line above.
          # Give this file after those, and this patch takes its place.
          patch:
            type: StrategicMerge
            value:
              spec:
                template:
                  spec:
                    containers:
                      - name: envoy-ratelimit
                        image: weir:local
    rateLimit:
      backend:
        type: Redis
        redis:
          url: redis.redis.svc.cluster.local:6379
