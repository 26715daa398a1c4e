# Replicas, TLS, passwords and policies. The secrets come from k8s/make-secrets.sh.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: mcxcast

resources:
  - disruption-budgets.yaml
  - network-policies.yaml
  - service-monitor.yaml

replicas:
  - {name: mcxcast-bearer, count: 2}
  - {name: mcxcast-subchannel, count: 2}
  - {name: mcxcast-media, count: 2}
  - {name: mcxcast-notification, count: 2}
  - {name: mcxcast-security, count: 2}
  - {name: nats, count: 3}
  - {name: redis, count: 3}

configMapGenerator:
  - name: mcxcast
    behavior: replace
    files: [mcxcast.yaml]
  - name: nats
    files: [nats.conf]
  - name: redis
    files: [redis.sh]

patches:
  - path: every-service.yaml
    target: {kind: Deployment|StatefulSet, labelSelector: app.kubernetes.io/name=mcxcast}
  - path: control-services.yaml
    target: {kind: Deployment}
  - path: spread.yaml
  - path: keys.yaml
  - path: nats.yaml
  - path: redis.yaml
