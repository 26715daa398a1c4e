# Each edge takes its node's addresses and interfaces, so there is at most one on a node.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: mcxcast

resources:
  - network-policy.yaml

patches:
  - path: edge.yaml
