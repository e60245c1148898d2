apiVersion: v1
kind: Service
metadata:
  name: covey-metrics
  namespace: covey
  labels:
    app.kubernetes.io/name: covey
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  # A node that is starting or draining has metrics too.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: covey
  ports:
    - {name: admin, port: 9080, targetPort: admin}
