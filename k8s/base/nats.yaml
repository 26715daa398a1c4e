apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
  labels: &labels {app.kubernetes.io/name: nats}
spec:
  serviceName: nats
  podManagementPolicy: Parallel
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      containers:
        - name: main
          image: nats:2.11-alpine
          command: [nats-server, --jetstream, --store_dir, /data, --http_port, "8222"]
          ports:
            - {name: client, containerPort: 4222}
            - {name: monitor, containerPort: 8222}
          livenessProbe:
            httpGet: {path: /varz, port: monitor}
            initialDelaySeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: monitor}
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
  name: nats
  labels: &labels {app.kubernetes.io/name: nats}
spec:
  clusterIP: None
  # Peers must find each other before they are ready.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - {name: client, port: 4222}
