apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcxcast-subchannel
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: subchannel}
spec:
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      terminationGracePeriodSeconds: 45
      containers:
        - name: main
          args: [serve, subchannel]
          ports:
            - {name: grpc, containerPort: 7102}
            - {name: admin, containerPort: 7202}
          resources:
            requests: {cpu: 50m, memory: 192Mi}
            limits: {memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mcxcast-subchannel
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: subchannel}
spec:
  clusterIP: None
  selector: *labels
  ports:
    - {name: grpc, port: 7102, appProtocol: grpc}
    - {name: admin, port: 7202}
