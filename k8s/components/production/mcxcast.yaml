nats:
  servers: [nats-0.nats:4222, nats-1.nats:4222, nats-2.nats:4222]
  replicas: 3
  username: mcxcast
  password: {file: /etc/secrets/passwords/nats}
  tls: {caFile: /etc/secrets/tls/ca.crt, serverName: nats}
redis:
  sentinel:
    addresses: [redis-0.redis:26379, redis-1.redis:26379, redis-2.redis:26379]
    password: {file: /etc/secrets/passwords/redis}
  password: {file: /etc/secrets/passwords/redis}
  tls: {caFile: /etc/secrets/tls/ca.crt, serverName: redis}
grpc:
  host: 0.0.0.0
  tls: {certFile: /etc/secrets/tls/tls.crt, keyFile: /etc/secrets/tls/tls.key}
  tokens:
    - {name: viewer, role: viewer, token: {file: /etc/secrets/tokens/viewer}}
    - {name: call-control, role: call-control, token: {file: /etc/secrets/tokens/call-control}}
    - {name: operator, role: operator, token: {file: /etc/secrets/tokens/operator}}
admin:
  host: 0.0.0.0

# Add your BM-SC under bearer.mb2c, and your SIP core as notification.sip.core and .trustedPeers.
notification:
  sip:
    listen: 0.0.0.0:5060

# For `kubectl exec ... -- mcxcast status`. Replicas are reached by address and share one certificate.
client:
  address: mcxcast-bearer:7101
  token: {file: /etc/secrets/tokens/operator}
  tls: {caFile: /etc/secrets/tls/ca.crt, serverName: mcxcast}
