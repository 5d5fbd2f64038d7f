# One limit for each user, sized by their tier. Send: tier=pro,user=alice
domain: tiers
defaults: {algorithm: token_bucket, unit: hour}
descriptors:
  - key: tier
    descriptors: &each_user
      - key: user
        rate_limit: {requests_per_unit: 100, burst: 10}
  - key: tier
    value: pro
    scale: 10
    descriptors: *each_user
  - key: tier
    value: internal
    descriptors:
      - key: user
        rate_limit: {unlimited: true}
