# Slows the guessing of passwords, for one account and from one address, and bans an address that
# keeps on. A refund after a successful login makes only failures count.
# Send: account=alice@example.com  remote_address=192.0.2.1
domain: login
defaults: {algorithm: sliding_log, deny_after: 5m}
response: {headers: x-ratelimit, retry_jitter: 0.2}
keys:
  account: {as: lowercase}
  remote_address: {as: address, ipv6_prefix: 64}
descriptors:
  # No ban here: anyone could lock the account's owner out.
  - key: account
    sensitive: true
    hide_headers: true
    rate_limit: {unit: minute, unit_multiplier: 15, requests_per_unit: 5}
  - key: remote_address
    hide_headers: true
    rate_limits:
      - unit: minute
        requests_per_unit: 20
        # Guesses that the account's limit refuses count here too.
        charge: always
        ban: {after: 10, for: 10m, growth: 2, longest: 1d}
      - {unit: day, requests_per_unit: 200}
