# What every region adds to the base. Apply ../us to one Kubernetes cluster and
# ../eu to another. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: covey
resources:
  - ../../base
configMapGenerator:
  - name: covey
    behavior: replace
    files:
      - covey.yaml
patches:
  - path: edge.yaml
    target: {kind: Deployment, name: covey-edge}
  - path: service.yaml
    target: {kind: Service, name: covey-edge}
  - path: network-policy.yaml
    target: {kind: NetworkPolicy, name: covey}
