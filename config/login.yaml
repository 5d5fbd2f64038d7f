# Slows the guessing of passwords, for one account and from one address. A refund after a
# successful login makes only failures count. Send: account=alice  remote_address=192.0.2.1
domain: login
defaults: {algorithm: sliding_log, deny_after: 5m}
response: {headers: x-ratelimit, retry_jitter: 0.2}
descriptors:
  - key: account
    sensitive: true
    hide_headers: true
    rate_limit: {unit: minute, unit_multiplier: 15, requests_per_unit: 5}
  - key: remote_address
    hide_headers: true
    rate_limits:
      - {unit: minute, requests_per_unit: 20}
      - {unit: day, requests_per_unit: 200}
