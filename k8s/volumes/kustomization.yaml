# Edges that keep their disk caches when their pods are replaced. See
# docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: covey
resources:
  - ../base
patches:
  - path: pod.yaml
  - path: stateful-set.yaml
    target: {kind: Deployment, name: covey-edge}
    options: {allowKindChange: true}
  - path: scaling.yaml
