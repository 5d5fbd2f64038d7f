# Two regions that share one limit. docs/regions.md has the commands.

x-quick: &quick {interval: 2s, timeout: 3s, retries: 30}

x-redis: &redis
  image: ${REDIS_IMAGE:-redis:7.4}
  command: [redis-server, --save, "", --protected-mode, "no"]
  healthcheck: {<<: *quick, test: [CMD, redis-cli, ping]}

x-weir: &weir
  image: ${WEIR_IMAGE:-weir:local}
  read_only: true
  cap_drop: [ALL]
  volumes: [./regions-rules.yaml:/rules/rules.yaml:ro]
  healthcheck: {<<: *quick, test: [CMD, /bin/weir, healthcheck]}

x-environment: &environment
  WEIR_RULES: /rules
  WEIR_ADMIN_ADDR: 0.0.0.0:6070
  WEIR_ADMIN_TOKEN: ${WEIR_ADMIN_TOKEN:-demo}

services:
  redis-eu: *redis
  redis-us: *redis

  weir-eu:
    <<: *weir
    environment:
      <<: *environment
      WEIR_REGION: eu
      WEIR_REDIS: redis://redis-eu
      WEIR_PEER: us=redis://redis-us
    ports: ["127.0.0.1:8081:8081", "127.0.0.1:6070:6070"]
    depends_on: {redis-eu: {condition: service_healthy}}

  weir-us:
    <<: *weir
    environment:
      <<: *environment
      WEIR_REGION: us
      WEIR_REDIS: redis://redis-us
      WEIR_PEER: eu=redis://redis-eu
    ports: ["127.0.0.1:8082:8081", "127.0.0.1:6071:6070"]
    depends_on: {redis-us: {condition: service_healthy}}
