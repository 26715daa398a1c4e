# The base runs without these secrets. Here a pod waits for them.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcxcast-media
spec:
  template:
    spec:
      containers:
        - name: main
          env:
            - {name: MCXCAST_CLUSTER_TRANSPORT_SECRET, valueFrom: {secretKeyRef: {optional: false}}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcxcast-security
spec:
  template:
    spec:
      containers:
        - name: main
          env:
            - {name: MCXCAST_CLUSTER_TRANSPORT_SECRET, valueFrom: {secretKeyRef: {optional: false}}}
            - {name: MCXCAST_SECURITY_KEY_ENCRYPTION_KEY, valueFrom: {secretKeyRef: {optional: false}}}
