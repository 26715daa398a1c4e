apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcxcast-security
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: security}
spec:
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      terminationGracePeriodSeconds: 45
      containers:
        - name: main
          args: [serve, security]
          env:
            - name: MCXCAST_CLUSTER_TRANSPORT_SECRET
              valueFrom: {secretKeyRef: {name: mcxcast-keys, key: transport, optional: true}}
            - name: MCXCAST_SECURITY_KEY_ENCRYPTION_KEY
              valueFrom: {secretKeyRef: {name: mcxcast-keys, key: key-encryption, optional: true}}
          ports:
            - {name: grpc, containerPort: 7105}
            - {name: admin, containerPort: 7205}
          resources:
            requests: {cpu: 50m, memory: 192Mi}
            limits: {memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mcxcast-security
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: security}
spec:
  clusterIP: None
  selector: *labels
  ports:
    - {name: grpc, port: 7105, appProtocol: grpc}
    - {name: admin, port: 7205}
