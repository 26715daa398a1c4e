# What the five services have in common.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      containers:
        - name: main
          image: mcxcast
          env:
            - {name: MCXCAST_CONFIG, value: /etc/mcxcast/mcxcast.yaml}
            - name: MCXCAST_CLUSTER_INSTANCE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: MCXCAST_GRPC_ADVERTISE_HOST
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          # Slow to give up: an overloaded edge still carries calls, and a restart would interrupt them.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: settings, mountPath: /etc/mcxcast, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: mcxcast}
