# Helm values for Envoy Gateway: its own rate limit deployment runs weir. Set the image and the
# Redis. Rules then come from BackendTrafficPolicies, as in policy.yaml.
config:
  envoyGateway:
    provider:
      type: Kubernetes
      kubernetes:
        rateLimitDeployment:
          replicas: 2
          container:
            image: weir:local
    rateLimit:
      backend:
        type: Redis
        redis:
          url: redis.redis.svc.cluster.local:6379
