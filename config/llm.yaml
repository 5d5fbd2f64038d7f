# A budget of tokens whose number is known only after the response. Ask with 0 hits before the
# request, and report the tokens afterwards with apply_on_stream_done. Send: api_key=...
domain: llm
response: {headers: x-ratelimit, body: json}
descriptors:
  - key: api_key
    sensitive: true
    rate_limit:
      name: tokens
      algorithm: token_bucket
      unit: hour
      requests_per_unit: 100000
      charge: always
