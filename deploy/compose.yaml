# One of each service on one Linux host, with NATS, Redis and Prometheus. In this folder, once:
#
#   printf 'TRANSPORT_SECRET=%s\nKEY_ENCRYPTION_KEY=%s\n' $(openssl rand -hex 32) $(openssl rand -hex 32) > .env
#
# and then `docker compose up --build -d`. Keep .env: stored keys cannot be read without it.
#
# All share the host's network, since media must not pass through a port mapping, and bind to its loopback.
name: mcxcast

x-container: &container
  network_mode: host
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *container
  image: mcxcast:0.1.0
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 45s
  depends_on: [nats, redis]
  volumes: ["./mcxcast.yaml:/etc/mcxcast/mcxcast.yaml:ro"]

x-environment: &environment
  MCXCAST_CONFIG: /etc/mcxcast/mcxcast.yaml

x-healthcheck: &healthcheck
  interval: 10s
  start_period: 20s

services:
  bearer:
    <<: *service
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, bearer]
    environment: *environment
    healthcheck:
      <<: *healthcheck
      test: [CMD, node, -e, &probe "fetch(process.argv[1]).then((r) => process.exit(r.ok ? 0 : 1))", "http://127.0.0.1:7201/readyz"]

  subchannel:
    <<: *service
    command: [serve, subchannel]
    environment: *environment
    healthcheck:
      <<: *healthcheck
      test: [CMD, node, -e, *probe, "http://127.0.0.1:7202/readyz"]

  media:
    <<: *service
    command: [serve, media]
    environment:
      <<: *environment
      MCXCAST_CLUSTER_INSTANCE_ID: edge-0
      MCXCAST_CLUSTER_TRANSPORT_SECRET: ${TRANSPORT_SECRET:?see the top of compose.yaml}
    ulimits: {nofile: 65536}
    healthcheck:
      <<: *healthcheck
      test: [CMD, node, -e, *probe, "http://127.0.0.1:7203/readyz"]

  notification:
    <<: *service
    command: [serve, notification]
    environment: *environment
    healthcheck:
      <<: *healthcheck
      test: [CMD, node, -e, *probe, "http://127.0.0.1:7204/readyz"]

  security:
    <<: *service
    command: [serve, security]
    environment:
      <<: *environment
      MCXCAST_CLUSTER_TRANSPORT_SECRET: ${TRANSPORT_SECRET:?see the top of compose.yaml}
      MCXCAST_SECURITY_KEY_ENCRYPTION_KEY: ${KEY_ENCRYPTION_KEY:?see the top of compose.yaml}
    healthcheck:
      <<: *healthcheck
      test: [CMD, node, -e, *probe, "http://127.0.0.1:7205/readyz"]

  nats:
    <<: *container
    image: nats:2.11-alpine
    command: [nats-server, --addr, 127.0.0.1, --jetstream, --store_dir, /data]
    volumes: ["nats:/data"]

  redis:
    <<: *container
    image: redis:7.4-alpine
    command: [redis-server, --bind, 127.0.0.1, --dir, /data, --appendonly, "yes"]
    volumes: ["redis:/data"]

  prometheus:
    <<: *container
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

volumes:
  nats:
  redis:
  prometheus:
