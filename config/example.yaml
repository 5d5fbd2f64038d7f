# yaml-language-server: $schema=../docs/rules.schema.json
domain: api
response: {headers: x-ratelimit, metadata: true}
descriptors:
  # Each user may make 5 calls at once, and regains one every 6 seconds.
  - key: user
    rate_limit: {algorithm: token_bucket, unit: minute, requests_per_unit: 10, burst: 5}

  # Each address may make 100 calls a minute, with no rush at the start of one.
  - key: remote_address
    rate_limit: {algorithm: sliding_window, unit: minute, requests_per_unit: 100}
