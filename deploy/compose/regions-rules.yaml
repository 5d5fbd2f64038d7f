domain: api
descriptors:
  - key: user
    rate_limit: {unit: hour, requests_per_unit: 1000, scope: global}
