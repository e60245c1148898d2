apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: covey-edge
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: covey-edge
  minReplicas: 3
  maxReplicas: 16
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 70
  behavior:
    # One at a time, so that each hands its pages to edges that stay.
    scaleDown:
      stabilizationWindowSeconds: 300
      policies:
        - {type: Pods, value: 1, periodSeconds: 60}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: covey-edge
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/component: edge
