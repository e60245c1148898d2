# The Secret's name gets a suffix, and Kustomize must be told where else it stands.
nameReference:
  - kind: Secret
    fieldSpecs:
      - kind: ServiceMonitor
        path: spec/endpoints/authorization/credentials/name
