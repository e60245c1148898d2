apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: covey-edge
spec:
  scaleTargetRef:
    kind: StatefulSet
