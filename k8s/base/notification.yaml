apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcxcast-notification
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: notification}
spec:
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      terminationGracePeriodSeconds: 45
      containers:
        - name: main
          args: [serve, notification]
          env:
            - name: MCXCAST_NOTIFICATION_SIP_ADVERTISE
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: grpc, containerPort: 7104}
            - {name: admin, containerPort: 7204}
            - {name: sip-tcp, containerPort: 5060}
            - {name: sip-udp, containerPort: 5060, protocol: UDP}
          resources:
            requests: {cpu: 50m, memory: 192Mi}
            limits: {memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: mcxcast-notification
  labels: &labels {app.kubernetes.io/name: mcxcast, app.kubernetes.io/component: notification}
spec:
  clusterIP: None
  selector: *labels
  ports:
    - {name: grpc, port: 7104, appProtocol: grpc}
    - {name: admin, port: 7204}
    - {name: sip-tcp, port: 5060}
    - {name: sip-udp, port: 5060, protocol: UDP}
