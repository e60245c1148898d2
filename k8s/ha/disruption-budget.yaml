apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: covey-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: covey
      app.kubernetes.io/component: coordinator
