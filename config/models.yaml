# Requests at once and a budget of tokens, in front of a model. deploy/envoy/models.yaml sends the
# descriptors, and brings the tickets back. Send: backend=chat  api_key=KEY
domain: models
defaults: {release_after: 5m}
response: {headers: x-ratelimit, body: json}
keys:
  api_key: {as: lowercase}
descriptors:
  - key: backend
    hide_headers: true
    rate_limit: {in_flight: 64}
  - key: api_key
    sensitive: true
    rate_limits:
      - {name: at-once, in_flight: 4}
      - {name: tokens, algorithm: token_bucket, unit: hour, requests_per_unit: 100000, reserve: true}
