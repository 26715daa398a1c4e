apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
spec:
  minReadySeconds: 10
  template:
    spec:
      containers:
        - name: main
          command: [nats-server, --config, /etc/nats/nats.conf]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: NATS_PASSWORD, valueFrom: {secretKeyRef: {name: mcxcast-passwords, key: nats}}}
          ports:
            - {name: routes, containerPort: 6222}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: tls, mountPath: /etc/secrets/tls, readOnly: true}
      volumes:
        - {name: config, configMap: {name: nats}}
        - {name: tls, secret: {secretName: nats-tls}}
