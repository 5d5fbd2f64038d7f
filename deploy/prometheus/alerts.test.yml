# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'weir_replicas{job="any-name", instance="a"}', values: 1 1 1 1 1 stale}
      - {series: 'weir_breaker_open{shard="r:6379", instance="a"}', values: 0 0 1 1 1}
      - {series: 'weir_redis_slow{shard="s:6379", instance="a"}', values: 0 1 0 1 1}
      - {series: 'weir_redis_errors_total{cause="NOPERM", instance="a"}', values: 0+100x4}
      - {series: 'weir_redis_errors_total{cause="timeout", instance="a"}', values: 0+100x4}
      - {series: 'weir_redis_evicted_keys_total{shard="r:6379", instance="a"}', values: 0 0 0 0 9}
    alert_rule_test:
      - eval_time: 4m
        alertname: WeirRedisDenies
        exp_alerts:
          - exp_labels: {severity: critical, cause: NOPERM}
            exp_annotations:
              summary: Redis answers NOPERM, so replicas do not share limits. The log and the status page say what the login lacks.
      - {eval_time: 3m, alertname: WeirRedisEvicts}
      - eval_time: 4m
        alertname: WeirRedisEvicts
        exp_alerts:
          - exp_labels: {severity: warning, shard: "r:6379"}
            exp_annotations:
              summary: The shard r:6379 is evicting keys, whose limits start again.
      - {eval_time: 3m, alertname: WeirRedisSlow}
      - eval_time: 4m
        alertname: WeirRedisSlow
        exp_alerts:
          - exp_labels: {severity: warning, shard: "s:6379"}
            exp_annotations:
              summary: The shard s:6379 replies too late for its callers, so their calls are limited locally.
      - {eval_time: 1m, alertname: WeirRedisAway}
      - eval_time: 4m
        alertname: WeirRedisAway
        exp_alerts:
          - exp_labels: {severity: warning, shard: "r:6379"}
            exp_annotations:
              summary: The keys of r:6379 are limited locally, each replica by its share.
      - {eval_time: 4m, alertname: WeirDown}
      - eval_time: 8m
        alertname: WeirDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No weir replica answers, so Envoy limits nothing.
  - interval: 1m
    input_series:
      - {series: 'weir_slots_total{event="issued"}', values: 0+100x40}
      - {series: 'weir_slots_total{event="expired"}', values: 0+1x20 20+100x19}
    alert_rule_test:
      - {eval_time: 20m, alertname: WeirTicketsExpire}
      - eval_time: 30m
        alertname: WeirTicketsExpire
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over a tenth of slots expire. Envoy does not send its tickets back, or release_after is too short.
  - interval: 1m
    input_series:
      - {series: 'weir_peer_in_reach{peer="us"}', values: 1 1 0x20}
      - {series: 'weir_peer_lag_seconds{peer="us"}', values: 0.1 0.1 60+60x20}
      - {series: 'weir_peer_in_reach{peer="ap"}', values: 1x22}
      - {series: 'weir_peer_lag_seconds{peer="ap"}', values: 1.5x22}
    alert_rule_test:
      - {eval_time: 2m, alertname: WeirPeerOutOfReach}
      - eval_time: 4m
        alertname: WeirPeerOutOfReach
        exp_alerts:
          - exp_labels: {severity: warning, peer: us}
            exp_annotations:
              summary: The region us is out of reach, so each region admits only its share of global limits. The status page has the cause.
      - eval_time: 20m
        alertname: WeirPeerLags
        exp_alerts:
          - exp_labels: {severity: warning, peer: ap}
            exp_annotations:
              summary: Hits from ap take over a second to count here, so global limits admit too much.
  - interval: 1m
    input_series:
      - {series: 'weir_regions_split', values: 1x9}
      - {series: 'weir_peer_in_reach{peer="us"}', values: 0 0 0 1x6}
    alert_rule_test:
      - {eval_time: 2m, alertname: WeirRegionsSplit}
      - eval_time: 5m
        alertname: WeirRegionsSplit
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Another region has no replica running or does not hear all, so each admits only its share of global limits.
