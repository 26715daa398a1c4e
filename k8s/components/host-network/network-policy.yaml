# To a policy, an edge on the host's network is its node. Narrow these ranges to your nodes' addresses.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: edges-to-servers
spec:
  podSelector:
    matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [nats, redis]}]
  policyTypes: [Ingress]
  ingress:
    - from:
        - ipBlock: {cidr: 10.0.0.0/8}
        - ipBlock: {cidr: 172.16.0.0/12}
        - ipBlock: {cidr: 192.168.0.0/16}
      ports: [{port: 4222}, {port: 6379}, {port: 26379}]
