apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcxcast-media
spec:
  template:
    metadata:
      annotations:
        k8s.v1.cni.cncf.io/networks: mcxcast-media
    spec:
      containers:
        - name: main
          # Kubernetes does not tell a pod the address of a second interface.
          command:
            - sh
            - -ec
            - |
              MCXCAST_MEDIA_BIND=$$(node -p 'os.networkInterfaces().net1[0].address')
              exec mcxcast "$@"
            - sh
