apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  minReadySeconds: 5
  template:
    spec:
      containers:
        - name: main
          volumeMounts:
            - {name: passwords, mountPath: /etc/secrets/passwords, readOnly: true}
            - {name: tokens, mountPath: /etc/secrets/tokens, readOnly: true}
            - {name: tls, mountPath: /etc/secrets/tls, readOnly: true}
      volumes:
        - {name: passwords, secret: {secretName: mcxcast-passwords}}
        - {name: tokens, secret: {secretName: mcxcast-tokens}}
        - {name: tls, secret: {secretName: mcxcast-tls}}
