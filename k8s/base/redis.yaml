apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
  labels: &labels {app.kubernetes.io/name: redis}
spec:
  serviceName: redis
  podManagementPolicy: Parallel
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      containers:
        - name: main
          image: redis:7.4-alpine
          command: [redis-server, --dir, /data, --appendonly, "yes", --protected-mode, "no"]
          ports:
            - {name: client, containerPort: 6379}
          livenessProbe:
            tcpSocket: {port: client}
            initialDelaySeconds: 10
            failureThreshold: 6
          readinessProbe:
            exec: {command: [sh, -c, "redis-cli ping | grep -q PONG"]}
            periodSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 2Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: redis
  labels: &labels {app.kubernetes.io/name: redis}
spec:
  clusterIP: None
  # Peers must find each other before they are ready.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - {name: client, port: 6379}
