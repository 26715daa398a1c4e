apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
spec:
  minReadySeconds: 10
  template:
    spec:
      containers:
        - name: main
          command: [sh, /etc/redis-start/redis.sh, server]
          env: &env
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: REDISCLI_AUTH, valueFrom: {secretKeyRef: {name: mcxcast-passwords, key: redis}}}
          readinessProbe:
            exec: {command: [sh, /etc/redis-start/redis.sh, ready, "6379"]}
            timeoutSeconds: 3
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: script, mountPath: /etc/redis-start, readOnly: true}
            - {name: tls, mountPath: /etc/secrets/tls, readOnly: true}
        - name: sentinel
          image: redis:7.4-alpine
          command: [sh, /etc/redis-start/redis.sh, sentinel]
          env: *env
          ports:
            - {name: sentinel, containerPort: 26379}
          livenessProbe:
            tcpSocket: {port: sentinel}
            initialDelaySeconds: 10
            failureThreshold: 6
          readinessProbe:
            exec: {command: [sh, /etc/redis-start/redis.sh, ready, "26379"]}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: *mounts
      volumes:
        - {name: script, configMap: {name: redis}}
        - {name: tls, secret: {secretName: redis-tls}}
