apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    spec:
      containers:
        - name: main
          # Goes on serving while its address leaves DNS.
          lifecycle:
            preStop: {exec: {command: [sleep, "5"]}}
