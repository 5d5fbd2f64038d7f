groups:
  - name: weir
    rules:
      - alert: WeirDown
        # Every replica exports this, and a failed scrape ends its series at once.
        expr: absent(weir_replicas)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No weir replica answers, so Envoy limits nothing.
      - alert: WeirCallsFail
        expr: sum(rate(ratelimit_service_should_rate_limit_error[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Calls end in errors, which Envoy lets through. The log has the cause.
      - alert: WeirRedisAway
        expr: max by (shard) (weir_breaker_open) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The keys of {{ $labels.shard }} are limited locally, each replica by its share.
      - alert: WeirRedisSlow
        expr: max by (shard) (weir_redis_slow) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The shard {{ $labels.shard }} replies too late for its callers, so their calls are limited locally.
      - alert: WeirRedisDenies
        expr: sum by (cause) (rate(weir_redis_errors_total{cause=~"NOPERM|NOAUTH|WRONGPASS"}[5m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Redis answers {{ $labels.cause }}, so replicas do not share limits. The log and the status page say what the login lacks.
      - alert: WeirRedisEvicts
        expr: max by (shard) (rate(weir_redis_evicted_keys_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The shard {{ $labels.shard }} is evicting keys, whose limits start again.
      - alert: WeirPeerOutOfReach
        expr: min by (peer) (weir_peer_in_reach) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The region {{ $labels.peer }} is out of reach, so each region admits only its share of global limits. The status page has the cause.
      - alert: WeirRegionsSplit
        expr: max(weir_regions_split) == 1 unless min(weir_peer_in_reach) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Another region has no replica running or does not hear all, so each admits only its share of global limits.
      - alert: WeirPeerLags
        expr: max by (peer) (avg_over_time(weir_peer_lag_seconds[5m]) and weir_peer_in_reach == 1) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Hits from {{ $labels.peer }} take over a second to count here, so global limits admit too much.
      - alert: WeirDecidesLocally
        expr: sum(rate(weir_decisions_total{source="fallback"}[5m])) / sum(rate(weir_decisions_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Redis is away or too slow for more than 1% of calls.
      - alert: WeirSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(ratelimit_service_response_time_seconds_bucket[5m]))) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 1% of calls take more than half of Envoy's default timeout.
      - alert: WeirRulesRefused
        expr: max(weir_rules_stale) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The latest rules have errors. The old ones are in force, and a restart would fail.
      - alert: WeirTicketsExpire
        expr: sum(rate(weir_slots_total{event="expired"}[15m])) > 0.1 * sum(rate(weir_slots_total{event="issued"}[15m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of slots expire. Envoy does not send its tickets back, or release_after is too short.
      - alert: WeirLimitsCut
        expr: min by (controller) (weir_adaptive_factor) < 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The controller {{ $labels.controller }} holds its limits below half.
