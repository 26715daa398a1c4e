apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcxcast-media
spec:
  template:
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: main
          env:
            # Network policies do not cover this pod. Keep its metrics off the node's other addresses.
            - {name: MCXCAST_ADMIN_HOST, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
---
# No standard but "privileged" allows the host's network. In all else the pods are "restricted".
apiVersion: v1
kind: Namespace
metadata:
  name: mcxcast
  labels:
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/audit: restricted
