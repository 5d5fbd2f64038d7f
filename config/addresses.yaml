# Limits by address behind a load balancer. Send the whole of x-forwarded-for, with Envoy's
# request_headers action. Send: 'client=198.51.100.7\,10.0.0.2'  'path=/search?q=a,client=198.51.100.7'
domain: addresses
defaults: {algorithm: token_bucket}
keys:
  # The balancer adds the client's address. Envoy, under use_remote_address, adds the balancer's, and
  # that one is skipped. Whatever the client wrote stands further left, and is never read.
  client: {as: address, trusted_hops: 1, ipv6_prefix: 64}
  path: {as: path}
descriptors:
  - key: client
    rate_limit: {unit: minute, requests_per_unit: 600, burst: 100}
  # An office, whose people share a few addresses.
  - key: client
    cidr: 203.0.113.0/24
    rate_limit: {unit: minute, requests_per_unit: 6000, burst: 1000}
  - key: path
    regex: /+(search|export)(/.*)?
    share_threshold: true
    descriptors:
      - key: client
        rate_limit: {unit: hour, requests_per_unit: 60, burst: 10}
