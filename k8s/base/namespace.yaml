apiVersion: v1
kind: Namespace
metadata:
  name: covey
  labels:
    pod-security.kubernetes.io/enforce: restricted
