# Nothing comes in but what is listed here. What goes out is open: only you know your BM-SC and SIP core.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: deny-ingress
spec:
  podSelector: {}
  policyTypes: [Ingress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: servers
spec:
  podSelector:
    matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [nats, redis]}]
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {matchLabels: {app.kubernetes.io/name: mcxcast}}}]
      ports: [{port: 4222}, {port: 6379}, {port: 26379}]
    - from: [{podSelector: {matchLabels: {app.kubernetes.io/name: nats}}}]
      ports: [{port: 6222}]
    - from: [{podSelector: {matchLabels: {app.kubernetes.io/name: redis}}}]
      ports: [{port: 6379}, {port: 26379}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: services
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: mcxcast}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {app.kubernetes.io/name: mcxcast}}
        - namespaceSelector: {matchLabels: {mcxcast-api: allowed}}
      ports: [{port: grpc}]
    - from: [{namespaceSelector: {matchLabels: {mcxcast-sip: allowed}}}]
      ports: [{port: 5060}, {port: 5060, protocol: UDP}]
    - from: [{namespaceSelector: {matchLabels: {mcxcast-metrics: allowed}}}]
      ports: [{port: admin}]
