# Global, tenant, user and address limits together. A request that one of them refuses costs the
# others nothing. Send: global=all  tenant=acme  tenant=acme,user=alice  remote_address=192.0.2.1
domain: layers
defaults: {algorithm: token_bucket}
descriptors:
  - key: global
    rate_limit: {unit: second, requests_per_unit: 50000, consistency: leased}
  - key: tenant
    rate_limit: {unit: hour, requests_per_unit: 1000}
    descriptors:
      - key: user
        rate_limit: {unit: hour, requests_per_unit: 100, burst: 20}
  - key: remote_address
    rate_limit: {unit: minute, requests_per_unit: 600}
  - key: remote_address
    cidr: 10.0.0.0/8
    rate_limit: {unlimited: true}
