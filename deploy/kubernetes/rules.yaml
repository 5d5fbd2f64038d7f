domain: api
defaults: {algorithm: token_bucket, unit: minute}
descriptors:
  - key: user
    rate_limit: {requests_per_unit: 600}
  - key: remote_address
    rate_limit: {requests_per_unit: 6000}
