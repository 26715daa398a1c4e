apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcxcast-bearer
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: bearer}
spec:
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      terminationGracePeriodSeconds: 45
      containers:
        - name: main
          args: [serve, bearer]
          ports:
            - {name: grpc, containerPort: 7101}
            - {name: admin, containerPort: 7201}
          resources:
            requests: {cpu: 50m, memory: 192Mi}
            limits: {memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mcxcast-bearer
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: bearer}
spec:
  clusterIP: None
  selector: *labels
  ports:
    - {name: grpc, port: 7101, appProtocol: grpc}
    - {name: admin, port: 7201}
