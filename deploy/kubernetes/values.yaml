# The chart's values that weir.yaml is made with.
existingConfigMap: weir-rules
redis: {url: "redis://redis.redis.svc.cluster.local:6379"}
adminToken: {secretName: weir-admin, optional: true}
