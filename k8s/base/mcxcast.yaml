nats:
  servers: [nats-0.nats:4222]
redis:
  address: redis-0.redis:6379
grpc:
  host: 0.0.0.0
  allowInsecure: true
admin:
  host: 0.0.0.0
media:
  # A single edge has nobody to hand its calls to.
  drainTimeout: 1s
  linger: 1s
notification:
  sip:
    listen: 0.0.0.0:5060
client:
  address: mcxcast-bearer:7101
