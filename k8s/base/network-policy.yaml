apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: covey
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: covey
  policyTypes: [Ingress]
  ingress:
    # Clients, from anywhere.
    - ports:
        - {port: 8080}
        - {port: 8443}
        - {port: 8443, protocol: UDP}
    # Gossip, gRPC and peer hops, from the cluster's own pods.
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: covey
      ports:
        - {port: 7946}
        - {port: 7946, protocol: UDP}
        - {port: 7947}
        - {port: 7948}
    # Metrics and purges, from namespaces labelled for it.
    - from:
        - namespaceSelector:
            matchLabels:
              covey-admin: allowed
      ports:
        - {port: 9080}
