# Needs the Prometheus Operator's custom resources.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: mcxcast
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {app.kubernetes.io/name: mcxcast}
  endpoints:
    - {port: admin, path: /metrics, interval: 15s}
