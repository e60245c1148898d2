apiVersion: v1
kind: Service
metadata:
  name: covey-edge
spec:
  type: LoadBalancer
  # Keeps clients' addresses, and keeps a QUIC connection on one node.
  externalTrafficPolicy: Local
  selector:
    app.kubernetes.io/component: edge
  ports:
    - {name: http, port: 80, targetPort: http}
    - {name: https, port: 443, targetPort: https}
    - {name: http3, port: 443, targetPort: http3, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: covey-gossip
spec:
  clusterIP: None
  # A node becomes ready by joining, so it must be found before it is ready.
  publishNotReadyAddresses: true
  ports:
    - {name: gossip, port: 7946, targetPort: gossip}
    - {name: gossip-udp, port: 7946, targetPort: gossip-udp, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: covey-admin
spec:
  selector:
    app.kubernetes.io/component: coordinator
  ports:
    - {name: admin, port: 9080, targetPort: admin}
