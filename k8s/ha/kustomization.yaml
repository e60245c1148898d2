# Three coordinators that elect a leader in an etcd of yours, and edges spread
# over zones. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: covey
resources:
  - ../base
  - disruption-budget.yaml
patches:
  - path: coordinator.yaml
  - path: edge.yaml
