# The region us. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: covey
resources:
  - ../shared
patches:
  - path: pods.yaml
