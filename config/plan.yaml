# A monthly plan with a guard against bursts. A quarter of an unused month carries over, and 5%
# more is admitted as overage. Send: customer=acme
domain: plan
response: {headers: ietf, body: json}
descriptors:
  - key: customer
    rate_limits:
      - {name: burst, algorithm: gcra, unit: second, requests_per_unit: 50, burst: 100}
      - name: monthly
        unit: month
        requests_per_unit: 1000000
        calendar: true
        timezone: America/New_York
        carryover: 0.25
        overage: 0.05
        charge: admitted
