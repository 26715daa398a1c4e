# The edges. A pod's name is its edge's ID, and media goes straight to the pod's own address.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcxcast-media
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: media}
spec:
  serviceName: mcxcast-media
  podManagementPolicy: Parallel
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      # media.drainTimeout, media.linger and cluster.shutdownTimeout, with room to spare.
      terminationGracePeriodSeconds: 90
      containers:
        - name: main
          args: [serve, media]
          env:
            # Behind a one-to-one NAT, also set MCXCAST_MEDIA_ADVERTISE.
            - name: MCXCAST_MEDIA_BIND
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: MCXCAST_CLUSTER_TRANSPORT_SECRET
              valueFrom: {secretKeyRef: {name: mcxcast-keys, key: transport, optional: true}}
          ports:
            - {name: grpc, containerPort: 7103}
            - {name: admin, containerPort: 7203}
          # No CPU limit: throttling would show as jitter.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mcxcast-media
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: media}
spec:
  clusterIP: None
  selector: *labels
  ports:
    - {name: grpc, port: 7103, appProtocol: grpc}
    - {name: admin, port: 7203}
