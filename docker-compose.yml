# A demo: docker compose up --build --wait, then curl -i -H 'x-user: alice' 127.0.0.1:10000

x-quick: &quick {interval: 2s, timeout: 3s, retries: 30}

x-redis: &redis
  image: ${REDIS_IMAGE:-redis:7.4}
  command:
    - redis-server
    - --save
    - ""
    - --protected-mode
    - "no"
    - --cluster-enabled
    - "yes"
    - --cluster-node-timeout
    - "3000"
    # Otherwise one failed shard stops them all.
    - --cluster-require-full-coverage
    - "no"
  healthcheck: {<<: *quick, test: [CMD, redis-cli, ping]}

x-weir: &weir
  image: ${WEIR_IMAGE:-weir:local}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  environment:
    WEIR_RULES: /rules
    WEIR_REDIS: redis://redis-1,redis-2,redis-3
    WEIR_ADMIN_ADDR: 0.0.0.0:6070
    WEIR_ADMIN_TOKEN: ${WEIR_ADMIN_TOKEN:-demo}
  volumes: [./config:/rules:ro]
  networks: {default: {aliases: [weir]}}
  healthcheck: {<<: *quick, test: [CMD, /bin/weir, healthcheck]}

x-envoy: &envoy
  image: ${ENVOY_IMAGE:-envoyproxy/envoy:v1.40.0}
  volumes: [./deploy/envoy:/etc/envoy:ro]
  healthcheck:
    <<: *quick
    test:
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/9901
        && printf 'GET /ready HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n' >&3
        && grep -q LIVE <&3

services:
  envoy:
    <<: *envoy
    command: [envoy, -c, /etc/envoy/envoy.yaml, --file-flush-interval-msec, "200"]
    ports: ["127.0.0.1:10000:10000"]
    depends_on:
      upstream: &healthy {condition: service_healthy}
      weir-1: *healthy
      weir-2: *healthy

  upstream:
    <<: *envoy
    command: [envoy, -c, /etc/envoy/upstream.yaml]

  weir-1:
    <<: *weir
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${RUNTIME_IMAGE:-scratch}
    ports: ["127.0.0.1:6070:6070", "127.0.0.1:8081:8081"]
    depends_on:
      redis-cluster: {condition: service_completed_successfully}

  weir-2:
    <<: *weir
    # weir-1 builds it.
    pull_policy: never
    ports: ["127.0.0.1:6071:6070"]
    depends_on: {weir-1: *healthy}

  redis-1: *redis
  redis-2: *redis
  redis-3: *redis
  redis-4: *redis
  redis-5: *redis
  redis-6: *redis

  redis-cluster:
    image: ${REDIS_IMAGE:-redis:7.4}
    command: [sh, /form-cluster.sh, redis-1, redis-2, redis-3, redis-4, redis-5, redis-6]
    volumes: [./deploy/compose/form-cluster.sh:/form-cluster.sh:ro]
    depends_on:
      redis-1: *healthy
      redis-2: *healthy
      redis-3: *healthy
      redis-4: *healthy
      redis-5: *healthy
      redis-6: *healthy

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    volumes: [./deploy/prometheus:/etc/prometheus:ro]
    ports: ["127.0.0.1:9090:9090"]
    healthcheck: {<<: *quick, test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/ready"]}

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/weir.json
    volumes:
      - ./deploy/grafana/weir.json:/dashboards/weir.json:ro
      - ./deploy/grafana/datasource.yaml:/etc/grafana/provisioning/datasources/weir.yaml:ro
      - ./deploy/grafana/provider.yaml:/etc/grafana/provisioning/dashboards/weir.yaml:ro
    ports: ["127.0.0.1:3000:3000"]
    healthcheck: {<<: *quick, test: [CMD, wget, -qO-, "http://127.0.0.1:3000/api/health"]}
    depends_on: {prometheus: *healthy}
