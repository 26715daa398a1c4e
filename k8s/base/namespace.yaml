apiVersion: v1
kind: Namespace
metadata:
  name: mcxcast
  labels:
    pod-security.kubernetes.io/enforce: restricted
