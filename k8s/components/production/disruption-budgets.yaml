apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcxcast-bearer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: bearer}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcxcast-subchannel
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: subchannel}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcxcast-media
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: media}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcxcast-notification
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: notification}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcxcast-security
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: security}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: nats}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: redis
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: redis}
