# One of everything, for a trial. It needs no secret, and its API is open to every pod of the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: mcxcast

resources:
  - namespace.yaml
  - bearer.yaml
  - subchannel.yaml
  - media.yaml
  - notification.yaml
  - security.yaml
  - nats.yaml
  - redis.yaml

configMapGenerator:
  - name: mcxcast
    files: [mcxcast.yaml]

patches:
  - path: every-service.yaml
    target: {kind: Deployment|StatefulSet, labelSelector: app.kubernetes.io/name=mcxcast}
  - path: every-pod.yaml
    target: {kind: Deployment|StatefulSet}

images:
  - {name: mcxcast, newTag: 0.1.0}
