# One coordinator and three or more edges. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: covey
labels:
  - pairs:
      app.kubernetes.io/name: covey
    includeSelectors: true
resources:
  - namespace.yaml
  - coordinator.yaml
  - edge.yaml
  - services.yaml
  - scaling.yaml
  - network-policy.yaml
images:
  - name: covey
    newTag: latest
configMapGenerator:
  - name: covey
    files:
      - covey.yaml
secretGenerator:
  # Empty on purpose: no node starts until your overlay supplies both.
  - name: covey
    literals:
      - secret=
      - admin-token=
