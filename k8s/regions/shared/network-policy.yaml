# Resolvers and other regions, from anywhere. The region port needs the secret.
- op: add
  path: /spec/ingress/-
  value:
    ports:
      - {port: 7950}
      - {port: 8053}
      - {port: 8053, protocol: UDP}
