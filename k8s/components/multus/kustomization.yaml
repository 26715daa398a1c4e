# Each edge gets a second interface, net1, from a NetworkAttachmentDefinition `mcxcast-media` that you provide.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: edge.yaml
