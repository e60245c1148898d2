# Has the Prometheus Operator scrape every node. List it under components in
# your overlay. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - service.yaml
  - service-monitor.yaml
configurations:
  - references.yaml
