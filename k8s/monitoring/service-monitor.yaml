apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: covey
  namespace: covey
  labels:
    app.kubernetes.io/name: covey
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: covey
      app.kubernetes.io/component: metrics
  # Every node is then in the job "covey".
  jobLabel: app.kubernetes.io/name
  endpoints:
    - port: admin
      path: /metrics
      interval: 15s
      authorization:
        credentials:
          name: covey
          key: admin-token
